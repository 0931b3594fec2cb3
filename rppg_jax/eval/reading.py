"""A wave's rate and beats, and how sure they are."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from rppg_jax.eval.beats import Beats, beats_near
from rppg_jax.eval.candidates import USUAL_BPM, Candidate, find_candidates
from rppg_jax.eval.conditioning import blocks
from rppg_jax.eval.rhythm import irregular_rate_bpm
from rppg_jax.eval.sampling import Wave

COVERAGE, MAX_RELIABLE_RISK = 0.9, 0.03
# The log of the half width of a right rate's interval, from `Candidate.width_features`.
WIDTH_WEIGHTS = (1.43, -0.48, -0.5)
# Mean, median and spectral rates part ways as a rate drifts, and the interval is to hold them all.
DRIFT_SHARE, MIN_HALF_WIDTH_BPM = 0.4, 0.9
# Beats refine the spectrum's rate if they are this like each other, and this near to it.
MIN_LIKENESS, MAX_DEPARTURE = 0.7, 0.3
IRREGULAR_HALF_WIDTH = 0.12  # Weak beats are easily missed.
# A long wave is read from its sound blocks alone, if they make up this much of it. The rate in the
# others may differ by about so much.
MIN_SOUND_SHARE, UNSEEN_BPM = 0.75, 10.0
# What is known of a rate before any wave is seen: its logarithm is about normal.
_PRIOR = NormalDist(np.log(USUAL_BPM), 0.38)


@dataclass(frozen=True)
class Reading:
    """A heart rate estimate and its uncertainty, before the reliability check.

    Attributes:
        seconds: The duration of the signal that it is based on.
        half_width_bpm: The half width of its interval, assuming that the right peak was chosen.
        risk: The probability that it is wrong, apart from the rates in `alternatives_bpm`.
        alternatives_bpm: Other heart rates that are also plausible.
        beats: The beats of each block that it is based on; empty if the rhythm is irregular.
        evidence: The features behind `risk`, for a waveform of a single block.
        candidates: Every heart rate that was considered, likewise.
    """

    hr_bpm: float = np.nan
    seconds: float = 0.0
    half_width_bpm: float = np.nan
    risk: float = 1.0
    alternatives_bpm: tuple[float, ...] = ()
    irregular: bool = False
    periodicity: float = 0.0
    beats: tuple[Beats, ...] = ()
    evidence: Candidate | None = None
    candidates: tuple[Candidate, ...] = ()

    @property
    def sound(self) -> bool:
        """Whether the risk is low, the rhythm regular and no other heart rate plausible."""
        return self.risk <= MAX_RELIABLE_RISK and not self.alternatives_bpm and not self.irregular

    @property
    def interval_bpm(self) -> tuple[float, float]:
        """The 90% confidence interval of the heart rate."""
        if np.isnan(self.hr_bpm):
            return np.nan, np.nan
        spare = 1 - COVERAGE
        reach = self.half_width_bpm / self.hr_bpm * (1 + min(self.risk / spare, 1) / 2)
        ends = np.outer([self.hr_bpm, *self.alternatives_bpm], [1 - reach, 1 + reach]).ravel()
        if self.risk > spare:  # Take in enough of all possible rates, nearest first, to make 90%.
            needed = 1 - spare / self.risk
            start = _PRIOR.cdf(np.log(self.hr_bpm)) - needed / 2
            start = np.clip(start, spare / 2, 1 - spare / 2 - needed)
            ends = np.r_[ends, np.exp([_PRIOR.inv_cdf(start), _PRIOR.inv_cdf(start + needed)])]
        return float(max(ends.min(), 0)), float(ends.max())


def read_pulse(grid_s: Wave, pulse: Wave) -> Reading:
    """The reading of what `condition` returns."""
    parts = [_read_block(grid_s[block], pulse[block]) for block in blocks(len(pulse))]
    parts = [part for part in parts if part.seconds]
    if len(parts) < 2:
        return parts[0] if parts else Reading()
    seconds = sum(part.seconds for part in parts)
    sound = [part for part in parts if part.sound]
    unseen = 1 - sum(part.seconds for part in sound) / seconds
    kept = sound if unseen <= 1 - MIN_SOUND_SHARE else parts

    def mean(name: str) -> float:
        values = [getattr(part, name) for part in kept]
        return float(np.average(values, weights=[part.seconds for part in kept]))

    irregular = mean("irregular") > 1 - MIN_SOUND_SHARE
    others_bpm = [bpm for part in kept for bpm in part.alternatives_bpm]
    return Reading(
        mean("hr_bpm"),
        seconds,
        float(np.hypot(mean("half_width_bpm"), unseen * UNSEEN_BPM)),
        max(mean("risk"), 2 * MAX_RELIABLE_RISK * (kept is parts)),
        (min(others_bpm), max(others_bpm)) if others_bpm else (),
        irregular,
        mean("periodicity"),
        () if irregular else tuple(beats for part in kept for beats in part.beats),
    )


def _read_block(grid_s: Wave, pulse: Wave) -> Reading:
    candidates, chances = find_candidates(pulse)
    if not candidates:
        return Reading()
    best = candidates[0]
    others = [at for at in range(1, len(chances)) if chances[at] > MAX_RELIABLE_RISK]
    noise_bpm = np.exp(best.width_features @ WIDTH_WEIGHTS)
    beats = beats_near(grid_s, pulse, best.hr_bpm)
    reading = Reading(
        _beat_rate_bpm(beats, best),
        best.seconds,
        float(np.linalg.norm([noise_bpm, DRIFT_SHARE * best.drift_bpm, MIN_HALF_WIDTH_BPM])),
        float(1 - chances[[0, *others]].sum()),
        tuple(candidates[at].hr_bpm for at in others),
        periodicity=best.periodicity,
        beats=(beats,),
        evidence=best,
        candidates=tuple(candidates),
    )
    counted_bpm = irregular_rate_bpm(grid_s, pulse, beats)
    if np.isnan(counted_bpm):
        return reading
    # A repeating pattern has its spectral lines at simple fractions of the count. Other beats that
    # are missing from a clear pace, or added to it, come more often from noise than from the heart.
    line = best.hr_bpm / counted_bpm
    counts = chances.max() < 0.5 or min(abs(line - round(k * line) / k) for k in (2, 3)) < 0.03
    hr_bpm = counted_bpm if counts else best.hr_bpm
    return replace(
        reading,
        hr_bpm=hr_bpm,
        half_width_bpm=float(np.hypot(IRREGULAR_HALF_WIDTH * hr_bpm, hr_bpm - counted_bpm)),
        risk=min(reading.risk, 1 - COVERAGE),
        alternatives_bpm=(),
        irregular=True,
        beats=(),
    )


def _beat_rate_bpm(beats: Beats, best: Candidate) -> float:
    """The candidate's rate, refined by the clean beats as far as they fill the time."""
    steps_s = np.diff(beats.times_s)
    paced = np.abs(steps_s * best.hr_bpm / 60 - 1) < MAX_DEPARTURE
    clean_s = steps_s[paced & (beats.likeness[1:] > MIN_LIKENESS)]
    if not clean_s.size:
        return best.hr_bpm
    filled = (clean_s.sum() + 2 * clean_s.mean()) / best.seconds  # Each end loses an interval.
    return float(np.interp(filled, [0.85, 1], [best.hr_bpm, 60 / clean_s.mean()]))
