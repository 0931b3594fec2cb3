"""A pulse wave as a count of beats over time, free of its shape, size and units."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from rppg_jax.eval import bandpass, welch_rate_bpm
from rppg_jax.eval.conditioning import GRID_HZ, blocks, condition, level
from rppg_jax.eval.sampling import Wave, running_median, true_runs

BAND_HZ = (0.5, 4.0)
TOP_HZ = 6.0  # of the harmonics that are kept
MIN_RUN_S = 3.0
TRACK_WINDOW_S = 12.0
TRACK_STEP_S = 4.0
# A window's rate stays this near to its block's, so that it cannot jump to a harmonic.
TRACK_REACH = (0.65, 1.5)


@dataclass(frozen=True)
class Rhythm:
    """A NaN sample stands in each gap, so nothing is interpolated across one."""

    times_s: Wave
    # In the pulse band, and about equally loud throughout.
    pulse: Wave
    # The fundamental's phase in beats: whole at each of its crests.
    beats: Wave
    # The fundamental's amplitude: near 1 for a clean pulse, near 0 where its phase means little.
    strength: Wave
    # The second harmonic, turned by the fundamental's phase. Inverting the wave negates it.
    shape: Complex[np.ndarray, "time"]
    rate_hz: float

    def at(self, values: np.ndarray, times_s: Float[np.ndarray, "*shape"]) -> np.ndarray:
        """One of the fields at any times; NaN where the wave is not known."""
        return np.interp(times_s, self.times_s, values, left=np.nan, right=np.nan)


def read_rhythm(times_s: Wave, wave: Wave) -> Rhythm | None:
    """None if the wave is flat, or in pieces too short to hold a few beats."""
    grid_s, pulse = condition(times_s, wave)
    runs = true_runs(np.isfinite(pulse), MIN_RUN_S * GRID_HZ)
    if not runs:
        return None
    pulse = level(bandpass(pulse, GRID_HZ, BAND_HZ[0], TOP_HZ))
    rates_hz = np.concatenate([_rates_hz(pulse[block]) for block in blocks(len(pulse))])
    known = np.flatnonzero(np.isfinite(rates_hz))
    if not known.size:
        return None
    rates_hz = np.interp(np.arange(len(pulse)), known, rates_hz[known])
    parts = [_demodulated(grid_s[run], pulse[run], rates_hz[run]) for run in runs]
    at_s, pulse, beats, strength, shape = map(np.concatenate, zip(*parts, strict=True))
    steps = np.diff(beats) / np.diff(at_s)
    if not np.isfinite(steps).any():
        return None
    return Rhythm(at_s, pulse, beats, strength, shape, float(np.nanmean(steps)))


def _rates_hz(pulse: Wave) -> Wave:
    """The slowly changing rate at each sample of one block."""
    usual_hz = welch_rate_bpm(pulse, GRID_HZ, *BAND_HZ) / 60
    if np.isnan(usual_hz):
        return np.full(len(pulse), np.nan)
    low_hz, high_hz = (share * usual_hz for share in TRACK_REACH)
    length, step = round(TRACK_WINDOW_S * GRID_HZ), round(TRACK_STEP_S * GRID_HZ)
    starts = np.arange(0, max(len(pulse) - length, 0) + 1, step)
    windows = (pulse[start : start + length] for start in starts)
    rates_bpm = [
        welch_rate_bpm(window, GRID_HZ, low_hz, high_hz, check_harmonics=False)
        for window in windows
    ]
    rates_hz = running_median(np.nan_to_num(np.array(rates_bpm) / 60, nan=usual_hz), 2)
    return np.interp(np.arange(len(pulse)), starts + length / 2, rates_hz)


def _demodulated(times_s: Wave, pulse: Wave, rates_hz: Wave) -> tuple[np.ndarray, ...]:
    """The fields of one unbroken run, NaN within a beat of either end."""
    carrier = np.cumsum(rates_hz) / GRID_HZ
    first, second = (
        _beat_mean(_beat_mean(pulse * np.exp(-2j * np.pi * harmonic * carrier), carrier), carrier)
        for harmonic in (1, 2)
    )
    angle = np.unwrap(np.angle(first))
    beats = carrier + angle / (2 * np.pi)
    fields = (pulse, beats, 2**0.5 * np.abs(first), 2**0.5 * second * np.exp(-2j * angle))
    # Both waves of a recording end at the same frame, so what filters do there would match at 0 s.
    inside = (carrier > carrier[0] + 1) & (carrier < carrier[-1] - 1)
    return times_s, *(np.where(inside, field, np.nan) for field in fields)


def _beat_mean(values: np.ndarray, carrier: Wave) -> np.ndarray:
    """The mean over one beat around each sample, in which every other harmonic cancels."""
    total = np.r_[0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(carrier))]
    return np.interp(carrier + 0.5, carrier, total) - np.interp(carrier - 0.5, carrier, total)
