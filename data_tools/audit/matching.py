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
    spread,
)
from rppg_jax.eval.filters import fft_size
from rppg_jax.eval.sampling import Wave

PACE_S = 1.0  # The pace is the count of beats in this long.
PACE_FLOOR_BEATS = 0.004
# Of `match_features`, fitted by experiments/benchmarks/audit_accuracy.py.
MATCH_WEIGHTS = np.array([0.15, -3.37, 1.86, 0.17, 0.24, 1.49, 1.25])


def match_probability(pair: Pair, shift: Shift) -> float:
    """The probability that the two waves, so shifted, come from one heart."""
    return float(expit(match_features(pair, shift) @ MATCH_WEIGHTS))


def match_features(pair: Pair, shift: Shift) -> Wave:
    """Equal rates are already some evidence, but not if a drift was fitted to make them equal."""
    coherence, agreement = abs(pair.coherence(shift)), pair.agreement(shift)
    return np.array(
        [
            1.0,
            bool(shift.drift),
            max(offset_prior(shift), -2),
            np.arcsinh(_pace_evidence(pair, shift) / 5) * 5,
            np.arcsinh(_step_evidence(pair, shift) / 2) * 2,
            np.arcsinh(coherence_evidence(coherence, 0, np.count_nonzero(agreement))),
            coherence,
        ]
    )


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
    steady, following = (
        spread(trust * (seen - pace)) + PACE_FLOOR_BEATS for pace in (np.median(seen), told)
    )
    return float(len(seen) * SAMPLE_S / PACE_S * np.log(steady / following))


def _step_evidence(pair: Pair, shift: Shift) -> float:
    """Log odds over a metronome, from keeping step through the slow changes of rate."""
    agreement = pair.agreement(shift)
    beats = np.nan_to_num(pair.video.beats[::SAMPLE_EVERY])
    tone = np.abs(agreement) * np.exp(2j * np.pi * beats)
    steady = np.abs(np.fft.fft(tone, fft_size(16 * len(tone)))).max() / np.abs(tone).sum()
    return coherence_evidence(abs(pair.coherence(shift)), steady, np.count_nonzero(agreement))
