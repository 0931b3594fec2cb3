"""A wave's rate and beats, with all that speaks for and against them."""

from dataclasses import dataclass, replace

import numpy as np

from rppg_jax.eval.beats import Beats, beats_near, dominant_rate_bpm
from rppg_jax.eval.conditioning import blocks, coarse_pulse
from rppg_jax.eval.evidence import (
    COVERAGE,
    MAX_RELIABLE_RISK,
    Evidence,
    gather_evidence,
    half_width_bpm,
    interval_bpm,
    rival_rates_bpm,
    short_spectrum,
)
from rppg_jax.eval.quality import periodicity
from rppg_jax.eval.rhythm import irregular_rate_bpm
from rppg_jax.eval.ridge import RATES_HZ, follow_rate_bpm, holds_pulse, steadied
from rppg_jax.eval.sampling import Wave

# Beats give the rate where normal intervals fill this much of the signal, and half of it from the
# lower share on, provided that the spectrum agrees this well.
CLEAN_COVERAGE, MIN_BEAT_COVERAGE, MAX_DISAGREEMENT = 0.9, 0.5, 0.05
MAX_BEAT_SPREAD = 0.15  # From one interval to the next, as a share of their mean.
# Under this, a rhythm is a trace of something else, such as breathing or a lamp's flicker.
MIN_PERIODICITY = 0.15
# A long wave is read from its sound blocks alone, if they make up this much of it. The rate in the
# others may differ by about so much.
MIN_SOUND_SHARE, UNSEEN_BPM = 0.75, 10.0
IRREGULAR_HALF_WIDTH = 0.12  # Weak beats are easily missed.
# A count within these shares of a steady pace differs from it by lost or spurious upstrokes.
MIN_COUNTED_SHARE, MAX_COUNTED_SHARE = 0.55, 1.25
LIKELY_WRONG = 0.5


@dataclass(frozen=True)
class Reading:
    """A heart rate estimate and its uncertainty, before the reliability check.

    Attributes:
        seconds: The duration of the signal that it is based on.
        half_width_bpm: The half width of its interval, assuming that the right peak was chosen.
        risk: The probability that it is wrong, apart from the alternatives in `rivals_bpm`.
        rivals_bpm: Other heart rates that are also plausible.
        beats: The beats of each block that it is based on; empty if the rhythm is irregular.
        evidence: The features behind `risk`, for a waveform of a single block.
    """

    hr_bpm: float = np.nan
    seconds: float = 0.0
    half_width_bpm: float = np.nan
    risk: float = 1.0
    rivals_bpm: tuple[float, ...] = ()
    irregular: bool = False
    periodicity: float = 0.0
    beats: tuple[Beats, ...] = ()
    evidence: Evidence | None = None

    @property
    def sound(self) -> bool:
        """Whether the risk is low, the rhythm regular and no other heart rate plausible."""
        return self.risk <= MAX_RELIABLE_RISK and not self.rivals_bpm and not self.irregular

    @property
    def interval_bpm(self) -> tuple[float, float]:
        """The 90% confidence interval of the heart rate."""
        if np.isnan(self.hr_bpm):
            return np.nan, np.nan
        return interval_bpm(self.hr_bpm, self.half_width_bpm, self.risk, self.rivals_bpm)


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
    doubtful = [part for part in kept if not part.sound]
    rivals_bpm = [bpm for part in doubtful for bpm in part.rivals_bpm]
    return Reading(
        mean("hr_bpm"),
        seconds,
        float(np.hypot(mean("half_width_bpm"), unseen * UNSEEN_BPM)),
        max(mean("risk"), 2 * MAX_RELIABLE_RISK * bool(doubtful)),
        (min(rivals_bpm), max(rivals_bpm)) if rivals_bpm else (),
        irregular,
        mean("periodicity"),
        () if irregular else tuple(beats for part in kept for beats in part.beats),
    )


def _read_block(grid_s: Wave, pulse: Wave) -> Reading:
    coarse = coarse_pulse(pulse)
    seen = np.isfinite(coarse)
    if not seen.any():
        return Reading()
    rates_bpm = follow_rate_bpm(coarse)
    steady = steadied(coarse, rates_bpm)
    spectral_bpm = dominant_rate_bpm(steady)
    if np.isnan(spectral_bpm):
        return Reading()
    # The path may have followed a harmonic, which the spectrum sees through.
    for harmonic in (2, 3):
        if abs(harmonic * spectral_bpm / rates_bpm.mean() - 1) < 0.06:
            rates_bpm = rates_bpm / harmonic
    # Where the pulse is lost, the rate is taken to go on as it was.
    held = np.flatnonzero(holds_pulse(coarse, rates_bpm))
    bridged_bpm = np.interp(np.flatnonzero(seen), held, rates_bpm[held])
    steady_bpm, followed_bpm = float(rates_bpm.mean()), float(bridged_bpm.mean())
    unseen = 1 - len(held) / len(bridged_bpm)
    spectrum = short_spectrum(steady)
    evidence = gather_evidence(steady, spectrum, rates_bpm, steady_bpm)
    periodic = periodicity(steady, steady_bpm)
    # A path along the band's edge follows the flank of something outside it.
    inside = RATES_HZ[3] < steady_bpm / 60 < RATES_HZ[-3]
    beats = beats_near(grid_s, pulse, followed_bpm)
    reading = Reading(
        _beat_rate_bpm(beats, followed_bpm, evidence.seconds),
        evidence.seconds,
        float(np.hypot(half_width_bpm(evidence, bridged_bpm.std()), unseen * UNSEEN_BPM)),
        evidence.risk if periodic >= MIN_PERIODICITY and inside else 1.0,
        rival_rates_bpm(spectrum, steady_bpm),
        periodicity=periodic,
        beats=(beats,),
        evidence=evidence,
    )
    # In a wave this noisy the path wanders, and the whole block's peak is the better guess.
    if reading.risk >= LIKELY_WRONG and np.isfinite(peak_bpm := dominant_rate_bpm(coarse)):
        reading = replace(reading, hr_bpm=peak_bpm)
    counted_bpm = irregular_rate_bpm(grid_s, pulse, beats)
    if np.isnan(counted_bpm):
        return reading
    # Beats that are missing from a steady pace, or added to it, come more often from noise than
    # from the heart. The pace stands then, and the interval reaches to the count.
    share = counted_bpm / reading.hr_bpm
    paced = MIN_COUNTED_SHARE < share < MAX_COUNTED_SHARE and reading.risk < LIKELY_WRONG
    hr_bpm = reading.hr_bpm if paced else counted_bpm
    return replace(
        reading,
        hr_bpm=hr_bpm,
        half_width_bpm=float(np.hypot(IRREGULAR_HALF_WIDTH * hr_bpm, hr_bpm - counted_bpm)),
        risk=min(reading.risk, 1 - COVERAGE),
        rivals_bpm=(),
        irregular=True,
        beats=(),
    )


def _beat_rate_bpm(beats: Beats, followed_bpm: float, seconds: float) -> float:
    """The mean rate of the normal beats as far as they are clean, and else `followed_bpm`."""
    normal_s = np.diff(beats.times_s)[beats.normal]
    if normal_s.sum() < MIN_BEAT_COVERAGE * seconds:
        return followed_bpm
    beat_bpm = float(60 / normal_s.mean())
    spread = np.median(np.abs(np.diff(beats.times_s, 2))) / normal_s.mean()
    if spread > MAX_BEAT_SPREAD or abs(beat_bpm / followed_bpm - 1) > MAX_DISAGREEMENT:
        return followed_bpm
    # Up to two intervals are lost at the ends.
    clean = normal_s.sum() >= CLEAN_COVERAGE * (seconds - 2 * normal_s.mean())
    return beat_bpm if clean else (beat_bpm + followed_bpm) / 2
