"""The one path from a waveform to vitals."""

from dataclasses import dataclass

import numpy as np

from rppg_jax.eval.beats import GRID_HZ, beats_on_grid, dominant_rate_bpm
from rppg_jax.eval.hrv import measure_hrv
from rppg_jax.eval.sampling import Wave, resample_evenly
from rppg_jax.eval.spectrum import snr_db


@dataclass(frozen=True)
class Vitals:
    hr_bpm: float = np.nan
    sdnn_ms: float = np.nan
    rmssd_ms: float = np.nan
    pnn50_percent: float = np.nan
    snr_db: float = np.nan
    quality: float = 0.0
    reliable: bool = False
    duration_s: float = 0.0


def measure_vitals(times_s: Wave, wave: Wave) -> Vitals:
    grid_s, even = resample_evenly(times_s, wave, GRID_HZ)
    duration_s = float(np.isfinite(even).sum() / GRID_HZ)
    rate_bpm = dominant_rate_bpm(even)
    if np.isnan(rate_bpm):
        return Vitals(duration_s=duration_s)
    hrv = measure_hrv(beats_on_grid(grid_s, even, rate_bpm).intervals_ms)
    snr = snr_db(even, GRID_HZ, rate_bpm)
    quality = float(1 / (1 + 10 ** ((3 - snr) / 10)))
    reliable = quality >= 0.5 and duration_s >= 7.9
    return Vitals(
        rate_bpm, hrv.sdnn_ms, hrv.rmssd_ms, hrv.pnn50_percent, snr, quality, reliable, duration_s
    )
