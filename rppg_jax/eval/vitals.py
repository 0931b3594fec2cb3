"""The one path from a waveform to vitals."""

from dataclasses import asdict, dataclass

import numpy as np

from rppg_jax.eval.beats import Beats, beats_of_pulse, dominant_rate_bpm
from rppg_jax.eval.conditioning import COARSE_HZ, GRID_HZ, blocks, coarse_pulse, condition
from rppg_jax.eval.hrv import measure_hrv
from rppg_jax.eval.quality import MIN_RELIABLE_S, RELIABLE_QUALITY, periodicity, quality_score
from rppg_jax.eval.sampling import Wave, signal_duration_s
from rppg_jax.eval.spectrum import snr_db

# Beats give the rate if normal intervals fill this much of the signal, and differ this little.
MIN_BEAT_COVERAGE = 0.5
MAX_BEAT_SPREAD = 0.15


@dataclass(frozen=True)
class Vitals:
    """What a pulse wave tells; NaN for what it does not.

    Attributes:
        quality: From 0 to 1; noise stays under one half.
        reliable: Whether `quality` reaches one half, over at least 8 s of signal.
        duration_s: The length of the wave without its gaps.
    """

    hr_bpm: float = np.nan
    sdnn_ms: float = np.nan
    rmssd_ms: float = np.nan
    pnn50_percent: float = np.nan
    snr_db: float = np.nan
    quality: float = 0.0
    reliable: bool = False
    duration_s: float = 0.0


def measure_vitals(times_s: Wave, wave: Wave) -> Vitals:
    """Heart rate, HRV and quality. Times may be uneven, repeated or have holes; NaN is a gap."""
    duration_s = signal_duration_s(times_s, wave)
    grid_s, pulse = condition(times_s, wave)
    parts = [coarse_pulse(pulse[block]) for block in blocks(len(pulse))]
    seconds = np.array([np.isfinite(part).sum() / COARSE_HZ for part in parts])
    rates_bpm = np.array([dominant_rate_bpm(part) for part in parts])
    rated = np.flatnonzero(np.isfinite(rates_bpm))
    if not rated.size:
        return Vitals(duration_s=duration_s)

    signal_s = float(seconds.sum())
    beats = beats_of_pulse(grid_s, pulse)
    hr_bpm = _beat_rate_bpm(beats, signal_s)
    if np.isnan(hr_bpm):
        hr_bpm = float(np.average(rates_bpm[rated], weights=seconds[rated]))
    periodic = sum(periodicity(parts[i], rates_bpm[i]) * seconds[i] for i in rated) / signal_s
    quality = quality_score(periodic, signal_s, hr_bpm)
    # `signal_s` also leaves out stuck and very short stretches, but is up to a frame short.
    long_enough = min(duration_s + 0.01, signal_s + 0.15) >= MIN_RELIABLE_S
    return Vitals(
        hr_bpm=hr_bpm,
        **asdict(measure_hrv(beats.intervals_ms)),
        snr_db=snr_db(pulse, GRID_HZ, hr_bpm),
        quality=quality,
        reliable=long_enough and quality >= RELIABLE_QUALITY,
        duration_s=duration_s,
    )


def _beat_rate_bpm(beats: Beats, signal_s: float) -> float:
    """The mean rate of the normal beats; NaN unless they are clean."""
    intervals_s = np.diff(beats.times_s)
    normal_s = intervals_s[beats.normal]
    if normal_s.sum() < MIN_BEAT_COVERAGE * signal_s:
        return np.nan
    spread = np.median(np.abs(np.diff(intervals_s))) / normal_s.mean()
    return float(60 / normal_s.mean()) if spread <= MAX_BEAT_SPREAD else np.nan
