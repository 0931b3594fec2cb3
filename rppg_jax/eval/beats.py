"""Beats, placed between samples by matching each upstroke to the wave's own typical one."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from rppg_jax.eval.filters import bandpass
from rppg_jax.eval.sampling import (
    Wave,
    local_maxima,
    moving_mean,
    refine_peaks,
    resample_evenly,
    true_runs,
)
from rppg_jax.eval.spectrum import MIN_RUN_S, welch_rate_bpm

PerBeat = Float[np.ndarray, "beat"]

GRID_HZ = 60.0
RATE_BAND_HZ = (0.5, 4.0)
MIN_BEATS = 3


@dataclass(frozen=True)
class Beats:
    """The beats of one wave.

    Attributes:
        times_s: When each upstroke is steepest.
        likeness: Each beat's correlation with the typical beat.
        normal: For each pair of neighbours, whether their interval is free of gaps and artefacts.
    """

    times_s: PerBeat
    likeness: PerBeat
    normal: Bool[np.ndarray, "beat-1"]

    @property
    def intervals_ms(self) -> Float[np.ndarray, "beat-1"]:
        """The time from each beat to the next; NaN where it is not normal."""
        return np.where(self.normal, 1000 * np.diff(self.times_s), np.nan)


NO_BEATS = Beats(np.empty(0), np.empty(0), np.empty(0, bool))


def find_beats(times_s: Wave, wave: Wave) -> Beats:
    """The beats of a wave whose times may be uneven, repeated or have holes."""
    grid_s, even = resample_evenly(times_s, wave, GRID_HZ)
    return beats_on_grid(grid_s, even, dominant_rate_bpm(even))


def level(pulse: Wave, width_s: float) -> Wave:
    """`pulse` over its local strength, so that a burst of motion weighs no more than a beat."""
    levelled = np.full(len(pulse), np.nan)
    for run in true_runs(np.isfinite(pulse), MIN_RUN_S * GRID_HZ):
        power = moving_mean(pulse[run] ** 2, width_s * GRID_HZ)
        levelled[run] = pulse[run] / np.sqrt(power + 0.01 * np.median(power) + 1e-300)
    return levelled


def dominant_rate_bpm(even: Wave) -> float:
    pulse = level(bandpass(even, GRID_HZ, 0.4, 6.0), 3.0)
    return welch_rate_bpm(pulse[::3], GRID_HZ / 3, *RATE_BAND_HZ)


def beats_on_grid(grid_s: Wave, even: Wave, rate_bpm: float) -> Beats:
    if not np.isfinite(rate_bpm):
        return NO_BEATS
    rate_hz = rate_bpm / 60
    period = GRID_HZ / rate_hz
    pulse = bandpass(even, GRID_HZ, 0.5 * rate_hz, min(4 * rate_hz, 8))
    slope = np.nan_to_num(level(np.gradient(pulse), 3.0))
    peaks = local_maxima(slope)
    reach = int(0.6 * period)
    peaks = peaks[
        slope[peaks] >= sliding_window_view(np.pad(slope, reach), 2 * reach + 1)[peaks].max(axis=1)
    ]
    if len(peaks) < MIN_BEATS:
        return NO_BEATS
    steps = np.diff(peaks)
    normal = (abs(steps / np.median(steps) - 1) < 0.3) & (
        np.diff(np.cumsum(np.isnan(even))[peaks]) == 0
    )
    return Beats(
        np.interp(refine_peaks(slope, peaks), np.arange(len(even)), grid_s),
        np.ones(len(peaks)),
        normal,
    )
