"""The one path from a waveform to vitals."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from rppg_jax.eval.conditioning import GRID_HZ, condition
from rppg_jax.eval.reading import Reading, read_pulse
from rppg_jax.eval.sampling import Wave, signal_duration_s
from rppg_jax.eval.spectrum import snr_db
from rppg_jax.eval.timing_noise import denoised_hrv

MIN_RELIABLE_S = 8.0

NO_PULSE = "the waveform is flat, or has too many gaps to find a pulse; check the sensor"
TOO_SHORT = f"under {MIN_RELIABLE_S:g} s of signal; record for longer"
IRREGULAR = "the rhythm is irregular, or noise makes it seem so; beats may be missed, so no HRV"
NO_STEADY_BEAT = "the waveform has no steady beat; keep still, or record for longer"


@dataclass(frozen=True)
class Figures:
    """The leading fields of `Vitals`. A subclass puts its own fields right after them."""

    hr_bpm: float = np.nan
    sdnn_ms: float = np.nan
    rmssd_ms: float = np.nan
    pnn50_percent: float = np.nan
    snr_db: float = np.nan
    quality: float = 0.0
    reliable: bool = False
    duration_s: float = 0.0


@dataclass(frozen=True)
class Vitals(Figures):
    """Heart rate, HRV and signal quality of a pulse waveform; NaN where unavailable.

    Attributes:
        hr_bpm: The mean heart rate.
        quality: From 0 to 1; 0.5 or more if and only if the heart rate is reliable.
        reliable: Whether the heart rate can be trusted.
        duration_s: The duration of the waveform, excluding gaps.
        doubt: Why the heart rate is unreliable, and what may help; None if it is reliable.
        hr_interval_bpm: The 90% confidence interval of the heart rate, as (low, high).
        hrv_reliable: Whether SDNN, RMSSD and pNN50 can be trusted too.
    """

    doubt: str | None = None
    hr_interval_bpm: tuple[float, float] = (np.nan, np.nan)
    hrv_reliable: bool = False


def measure_vitals(times_s: Wave, wave: Wave) -> Vitals:
    """Compute heart rate, HRV and signal quality from a pulse waveform.

    Args:
        times_s: The timestamps in seconds. They may be uneven, repeated or have gaps.
        wave: The waveform, with NaN for missing samples.
    """
    return with_hrv(*measure_rate(times_s, wave))


def measure_rate(times_s: Wave, wave: Wave) -> tuple[Vitals, Reading]:
    """Like `measure_vitals` without HRV, but also return the underlying `Reading`."""
    duration_s = signal_duration_s(times_s, wave)
    grid_s, pulse = condition(times_s, wave)
    reading = read_pulse(grid_s, pulse)
    doubt = _doubt(reading, duration_s)
    if np.isnan(reading.hr_bpm):
        return Vitals(duration_s=duration_s, doubt=doubt), reading
    vitals = Vitals(
        hr_bpm=reading.hr_bpm,
        snr_db=snr_db(pulse, GRID_HZ, reading.hr_bpm),
        duration_s=duration_s,
        hr_interval_bpm=reading.interval_bpm,
    )
    return with_doubt(vitals, reading, doubt), reading


def with_hrv(vitals: Vitals, reading: Reading) -> Vitals:
    hrv, reliable = denoised_hrv(reading.beats)
    return replace(vitals, **asdict(hrv), hrv_reliable=vitals.reliable and reliable)


def with_doubt(vitals: Vitals, reading: Reading, doubt: str | None) -> Vitals:
    """The vitals under a verdict, which sets the half of its range in which `quality` lies."""
    quality = 0.499 * reading.periodicity if doubt else (1 + reading.periodicity) / 2
    return replace(vitals, quality=quality, reliable=not doubt, doubt=doubt)


def _doubt(reading: Reading, duration_s: float) -> str | None:
    if np.isnan(reading.hr_bpm) and duration_s + 0.01 >= MIN_RELIABLE_S:
        return NO_PULSE
    # `seconds` also leaves out stuck and very short segments, but is up to a few frames short.
    if min(duration_s + 0.01, reading.seconds + 0.2) < MIN_RELIABLE_S:
        return TOO_SHORT
    if reading.irregular:
        return IRREGULAR
    if reading.sound:
        return None
    if not replace(reading, alternatives_bpm=()).sound:
        return NO_STEADY_BEAT
    others = " or ".join(f"{bpm:.0f}" for bpm in reading.alternatives_bpm)
    return (
        f"the heart rate is ambiguous and could also be {others} bpm; check the waveform, or "
        "record again"
    )
