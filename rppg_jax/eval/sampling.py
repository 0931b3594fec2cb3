"""From samples as they were recorded to an even grid on which NaN marks each gap."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

Wave = Float[np.ndarray, "time"]

# A longer hole could swallow a whole upstroke; a shorter one is a few dropped frames.
MAX_BRIDGED_S = 0.25
STUCK_S = 1.5  # A whole beat at 40 bpm: a label that stands still so long has lost the finger.


def true_runs(mask: Bool[np.ndarray, "time"], at_least: float = 1) -> list[slice]:
    """Each unbroken segment of True that holds `at_least` samples."""
    fenced = np.concatenate([[False], mask, [False]])
    edges = np.flatnonzero(fenced[1:] != fenced[:-1]).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges[edges[:, 1] - edges[:, 0] >= at_least]]


def is_flat(wave: Wave) -> bool:
    """Whether the finite part of `wave` is empty or constant."""
    values = wave[np.isfinite(wave)]
    return not values.size or bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def stuck_samples(times_s: Wave, wave: Wave) -> Bool[np.ndarray, "time"]:
    """Where a reference stands still for `STUCK_S` or more, or for all of its length."""
    stuck = np.zeros(len(wave), bool)
    valid = wave[np.isfinite(wave)]
    if len(valid) < 2:
        return stuck
    # Not exact equality: a constant that was interpolated carries rounding noise.
    low, high = np.percentile(valid, [1, 99])  # One wild sample must not make the rest look still.
    still = np.abs(np.diff(wave)) <= 1e-6 * (high - low) + 1e-12 * max(abs(low), abs(high))
    for steps in true_runs(still):
        first, last = steps.start, steps.stop
        if times_s[last] - times_s[first] >= STUCK_S or last - first + 1 == len(valid):
            stuck[first : last + 1] = True
    return stuck


def sample_rate_hz(times_s: Wave) -> float:
    """The mean rate of distinct times, holes left out; NaN if all steps are holes."""
    steps_s = np.diff(np.sort(times_s))
    steps_s = steps_s[(steps_s > 0) & (steps_s <= MAX_BRIDGED_S)]
    return float(1 / steps_s.mean()) if steps_s.size else np.nan


def tidy_samples(times_s: Wave, wave: Wave) -> tuple[Wave, Wave]:
    """Float64 samples in order of time, with those that share a time averaged."""
    times_s, wave = np.asarray(times_s, np.float64), np.asarray(wave, np.float64)
    if wave.ndim != 1 or times_s.shape != wave.shape:
        raise ValueError(
            f"need one timestamp per sample, not shapes {times_s.shape} and {wave.shape}"
        )
    timed = np.isfinite(times_s)
    times_s, wave = times_s[timed], np.where(np.isfinite(wave), wave, np.nan)[timed]
    if np.all(np.diff(times_s) > 0):
        return times_s, wave
    distinct_s, group = np.unique(times_s, return_inverse=True)
    counts = np.bincount(group, np.isfinite(wave))
    return distinct_s, np.bincount(group, np.nan_to_num(wave)) / np.where(counts, counts, np.nan)


def joined_steps(times_s: Wave, wave: Wave) -> Bool[np.ndarray, "step"]:
    """For each tidy sample but the last, whether the next one follows it without a gap."""
    return (np.diff(times_s) <= MAX_BRIDGED_S) & np.isfinite(np.diff(wave))


def resample_evenly(times_s: Wave, wave: Wave, fs_hz: float) -> tuple[Wave, Wave]:
    """Times and values at `fs_hz`. A gap, however long, becomes a single NaN sample."""
    times_s, wave = tidy_samples(times_s, wave)
    grids_s, values = [np.empty(0)], [np.empty(0)]
    for steps in true_runs(joined_steps(times_s, wave)):
        run = slice(steps.start, steps.stop + 1)
        resampled = _resample_run(times_s[run] - times_s[run.start], wave[run], fs_hz)
        grid_s = times_s[run.start] + np.arange(len(resampled)) / fs_hz
        grids_s += [grid_s[:1], grid_s]
        values += [np.array([np.nan]), resampled]
    return np.concatenate(grids_s)[1:], np.concatenate(values)[1:]


def _resample_run(times_s: Wave, wave: Wave, fs_hz: float) -> Wave:
    # A faster source is averaged down: skipping samples would fold mains hum into the pulse band.
    oversampling = int(np.clip(round((len(wave) - 1) / times_s[-1] / fs_hz), 1, 1000))
    count = int(times_s[-1] * fs_hz + 1e-3) + 1
    at_s = (np.arange(count * oversampling) - (oversampling - 1) / 2) / (fs_hz * oversampling)
    fine = _cubic(times_s, wave, np.clip(at_s, 0, times_s[-1]))
    return fine.reshape(count, oversampling).mean(axis=1)


def _cubic(times_s: Wave, wave: Wave, at_s: Wave) -> Wave:
    """Catmull-Rom interpolation. Straight lines would pull each upstroke toward the frame times."""
    slope = np.gradient(wave) / np.gradient(times_s)
    left = np.clip(np.searchsorted(times_s, at_s, side="right") - 1, 0, len(wave) - 2)
    step_s, rise = np.diff(times_s)[left], np.diff(wave)[left]
    share = (at_s - times_s[left]) / step_s
    bend = (1 - share) * (slope[left] * step_s - rise) - share * (slope[left + 1] * step_s - rise)
    return wave[left] + share * (rise + (1 - share) * bend)


def moving_mean(values: Wave, width: float) -> Wave:
    """The mean over about `width` samples around each one, and over fewer near the ends."""
    total = np.concatenate([[0], np.cumsum(values)])
    index, reach = np.arange(len(values)), int(width / 2)
    start, stop = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(values))
    return (total[stop] - total[start]) / (stop - start)


def refine_peaks(values: Wave, peaks: np.ndarray) -> np.ndarray:
    """Where between samples each peak lies, by a parabola through it and its two neighbours."""
    before, at, after = values[peaks - 1], values[peaks], values[peaks + 1]
    curvature = np.minimum(before - 2 * at + after, -np.finfo(float).tiny)
    return peaks + 0.5 * (before - after) / curvature


def local_maxima(values: Wave) -> np.ndarray:
    """The indices of the samples that stand above both neighbours."""
    return 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))


def running_median(values: Wave, reach: int) -> Wave:
    """The median of each value and `reach` neighbours to either side."""
    windows = sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)
    return np.sort(windows, axis=1)[:, reach]


def signal_duration_s(times_s: Wave, wave: Wave) -> float:
    """The length of a wave without its gaps: 240 frames at 30 fps last 8 s."""
    times_s, wave = tidy_samples(times_s, wave)
    joined = joined_steps(times_s, wave)
    if not joined.any():
        return 0.0
    return float(np.diff(times_s)[joined].mean() * (joined.sum() + len(true_runs(joined))))
