"""Whether a reference belongs to a video at all.

Any two pulses of one rate correlate. A reference shows that it is this video's only by following
the video's beats better than a metronome does.
"""

import numpy as np
from scipy.special import expit

from data_tools.audit.candidates import (
    SAMPLE_EVERY,
    SAMPLE_S,
    Pair,
    Shift,
    coherence_evidence,
    offset_prior,
)
from rppg_jax.eval.filters import fft_size
from rppg_jax.eval.sampling import Wave

PACE_S = 1.0  # The pace is the count of beats in this long.
PACE_FLOOR_BEATS = 0.004
# Rounded from a logistic fit to simulated pairs, own and foreign, of nearly equal rates.
PACE_WEIGHT = 0.2
STEP_WEIGHT = 0.8
STEADY_PRIOR = 0.5  # Equal rates are already some evidence,
DRIFT_PRIOR = -2.5  # but not if a drift was fitted to make them equal.
# Noise beats a metronome now and then, but stays under this coherence.
LEAST_COHERENCE = 0.55
INCOHERENCE_COST = 20.0


def kinship(pair: Pair, shift: Shift) -> float:
    """The probability that the two waves, so shifted, come from one heart."""
    log_odds = (
        (DRIFT_PRIOR if shift.drift else STEADY_PRIOR)
        + offset_prior(shift)
        + PACE_WEIGHT * _pace_evidence(pair, shift)
        + STEP_WEIGHT * _step_evidence(pair, shift)
        - INCOHERENCE_COST * max(LEAST_COHERENCE - abs(pair.coherence(shift)), 0)
    )
    return float(expit(log_odds))


def _pace_evidence(pair: Pair, shift: Shift) -> float:
    """Log odds over a metronome, from the quick changes of rate, such as breathing makes."""
    video, reference = pair.video, pair.reference
    ends_s = pair.times_s + np.array([[-PACE_S], [PACE_S]]) / 2
    seen = np.diff(video.at(video.beats, ends_s), axis=0)[0]
    told = np.diff(reference.at(reference.beats, shift.applied_to(ends_s)), axis=0)[0]
    trust = video.at(video.strength, ends_s).min(axis=0)
    both = np.isfinite(seen + told)
    if not both.any():
        return 0.0
    seen, told, trust = seen[both], told[both], trust[both]
    steady, following = (_spread(trust * (seen - pace)) for pace in (np.median(seen), told))
    return float(len(seen) * SAMPLE_S / PACE_S * np.log(steady / following))


def _spread(errors: Wave) -> float:
    """A mean size on which a slipped beat or two have little hold."""
    sizes = np.abs(errors)
    return float(np.minimum(sizes, 4 * np.median(sizes)).mean() + PACE_FLOOR_BEATS)


def _step_evidence(pair: Pair, shift: Shift) -> float:
    """Log odds over a metronome, from keeping step through the slow changes of rate."""
    agreement = pair.agreement(shift)
    beats = np.nan_to_num(pair.video.beats[::SAMPLE_EVERY])
    tone = np.abs(agreement) * np.exp(2j * np.pi * beats)
    steady = np.abs(np.fft.fft(tone, fft_size(16 * len(tone)))).max() / np.abs(tone).sum()
    return coherence_evidence(abs(pair.coherence(shift)), steady, np.count_nonzero(agreement))
