"""Every way of laying the reference over the video in which their beats coincide."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from data_tools.audit.rhythm import Rhythm
from rppg_jax.eval.conditioning import GRID_HZ
from rppg_jax.eval.sampling import Wave

SAMPLE_S = 0.2  # Phases change slowly.
SAMPLE_EVERY = round(SAMPLE_S * GRID_HZ)
MIN_OVERLAP_S = 5.0
USUAL_OFFSET_S = 3.0
# Coherence keeps its size over a good part of a beat, but its angle turns once in each.
COARSE_LAG_S = 0.4
FINE_LAGS_S = np.linspace(-0.3, 0.3, 13)
LAGS_PER_BEAT = 8
# Beats gained over the whole recording: how many are tried, to either side, in each pass.
DRIFT_PASSES_BEATS = (6.0, 1.0, 0.3, 0.1)
DRIFT_STEPS = 81
# A pulse's own travel time changes by less than this, so a smaller drift says nothing of clocks.
MIN_DRIFT_S = 0.1
# The two phases wander apart slowly: this long a segment is one independent look at them.
INDEPENDENT_S = 4.0
MISMATCH_FLOOR = 0.001
DRIFT_EVIDENCE = 3.0  # log odds


class Shift(NamedTuple):
    """A time offset between video and reference, with linear drift and polarity.

    What the video shows at time `t`, the reference shows `offset_s + drift * t` later.
    """

    offset_s: float
    drift: float = 0.0
    inverted: bool = False

    def applied_to(self, elapsed_s: np.ndarray) -> np.ndarray:
        """Map the video times `elapsed_s` to the matching times in the reference."""
        return elapsed_s * (1 + self.drift) + self.offset_s


def offset_prior(shift: Shift) -> float:
    """Log odds against no offset, mild enough to do little more than break ties."""
    return -((shift.offset_s / USUAL_OFFSET_S) ** 2) / 2


@dataclass(frozen=True)
class Pair:
    """The two rhythms of a recording, timed from its first frame."""

    video: Rhythm
    reference: Rhythm

    @property
    def times_s(self) -> Wave:
        """Where the two are compared."""
        return self.video.times_s[::SAMPLE_EVERY]

    def agreement(self, shift: Shift) -> Complex[np.ndarray, "time"]:
        """The reference's lead as an angle, sized by the trust in it; 0 where data is missing."""
        at_s, reference = shift.applied_to(self.times_s), self.reference
        lead = reference.at(reference.beats, at_s) - self.video.beats[::SAMPLE_EVERY]
        trust = reference.at(reference.strength, at_s) * self.video.strength[::SAMPLE_EVERY]
        return np.nan_to_num(trust * np.exp(2j * np.pi * (lead + shift.inverted / 2)))

    def lead_s(self, agreement: np.ndarray) -> Wave:
        """An agreement's angle as a time."""
        return np.angle(agreement) / (2 * np.pi * self.reference.rate_hz)

    def coherence(self, shift: Shift) -> complex:
        """Of size 1 if the beats keep step throughout, and of angle 0 if they also coincide."""
        return complex(_normalised(self.agreement(shift)).sum())


def _normalised(agreement: np.ndarray) -> np.ndarray:
    if np.count_nonzero(agreement) * SAMPLE_S < MIN_OVERLAP_S:
        return np.zeros_like(agreement)
    return agreement / np.abs(agreement).sum()


def coherence_evidence(coherence: float, other: float, samples: int | np.integer) -> float:
    """The log odds of one coherence over another, from the mismatch that each leaves."""
    mismatches = 1 - np.array([other, coherence]) ** 2 + MISMATCH_FLOOR
    return float(samples * SAMPLE_S / INDEPENDENT_S / 2 * np.log(mismatches[0] / mismatches[1]))


def spread(errors: Wave) -> float:
    """A mean size on which a slipped beat or two have little hold."""
    sizes = np.abs(errors)
    return float(np.minimum(sizes, 4 * np.median(sizes)).mean())


def find_drift(pair: Pair, reach_s: float) -> float:
    """The seconds by which the offset grows in each second; 0 unless the beats demand more."""
    lags_s = np.arange(-reach_s, reach_s + COARSE_LAG_S / 2, COARSE_LAG_S)
    span_s = float(np.ptp(pair.times_s))
    # A clock that is far off is out of the first pass's reach, but shows in the mean rates.
    by_rates = pair.video.rate_hz / pair.reference.rate_hz - 1
    far_off = DRIFT_PASSES_BEATS[0] / 3 < abs(by_rates) * span_s * pair.video.rate_hz
    starts = [0.0, by_rates] if far_off and abs(by_rates) < 0.4 else [0.0]
    drifting, drift = max(_refined_drift(pair, lags_s, start) for start in starts)
    steady = max(abs(pair.coherence(Shift(lag_s))) for lag_s in _finer(pair, lags_s, 0.0))
    samples = np.isfinite(pair.video.beats[::SAMPLE_EVERY]).sum()
    evidence = coherence_evidence(drifting, steady, samples)
    return drift if abs(drift) * span_s > MIN_DRIFT_S and evidence > DRIFT_EVIDENCE else 0.0


def _finer(pair: Pair, lags_s: Wave, drift: float) -> Wave:
    """More lags around the best. Where the rate changes much, coherence has a narrow peak."""
    best_s = max(lags_s, key=lambda lag_s: abs(pair.coherence(Shift(lag_s, drift))))
    return best_s + FINE_LAGS_S


def _refined_drift(pair: Pair, lags_s: Wave, drift: float) -> tuple[float, float]:
    """The highest coherence near `drift`, and the drift that gives it."""
    span_s, coherence = np.ptp(pair.times_s), 0.0
    for reach_beats in DRIFT_PASSES_BEATS:
        # To first order, more drift only turns the agreement's angle, steadily over time.
        gained_beats = np.linspace(-reach_beats, reach_beats, DRIFT_STEPS)
        turns = np.exp(2j * np.pi * np.outer(gained_beats, pair.times_s / span_s))
        tried_s = lags_s if reach_beats == DRIFT_PASSES_BEATS[0] else _finer(pair, lags_s, drift)
        agreements = (_normalised(pair.agreement(Shift(lag_s, drift))) for lag_s in tried_s)
        coherences = np.max([np.abs(np.einsum("dt,t", turns, each)) for each in agreements], axis=0)
        coherence = float(coherences.max())
        drift += gained_beats[coherences.argmax()] / (span_s * pair.reference.rate_hz)
    return coherence, float(drift)


def find_candidates(pair: Pair, drift: float, reach_s: float) -> list[Shift]:
    """Half a beat apart, in order of offset, upright and inverted by turns."""
    step_s = 1 / (LAGS_PER_BEAT * max(pair.reference.rate_hz, 1))
    lags_s = np.arange(-reach_s, reach_s + step_s, step_s)
    coherences = np.array([pair.coherence(Shift(lag_s, drift)) for lag_s in lags_s])
    # Squaring folds crest on trough, so that both kinds of match lie where the angle is zero.
    angles = np.angle(coherences**2)
    before, after = angles[:-1], angles[1:]
    crossing = (before < 0) & (after >= 0) & (after - before < np.pi) & (coherences[1:] != 0)
    return [
        Shift(
            float(lags_s[at] + step_s * before[at] / (before[at] - after[at])),
            drift,
            bool(coherences[at].real < 0),
        )
        for at in np.flatnonzero(crossing)
    ]
