"""Tell an irregular rhythm, which `find_beats` would thin out to a regular one."""

import numpy as np

from rppg_jax.eval.beats import Beats, cut_around
from rppg_jax.eval.conditioning import GRID_HZ, level, slope_in_band
from rppg_jax.eval.sampling import Wave, local_maxima, refine_peaks

BAND_HZ = (0.3, 5.0)
MIN_INTERVALS = 6
# The dicrotic wave rises within this time of a beat, times the root of the interval in seconds.
DICROTIC_S = 0.34
MIN_WEAK_BEAT = 0.2  # of the usual upstroke's steepness, and of its height
# So slow a cycle is the likelier to be two beats, and the second rides on a longer fall.
SLOW_CYCLE_S, MIN_SLOW_WEAK_BEAT = 1.2, 0.1
# A beat that comes as soon as a dicrotic wave would is told from it by its size alone.
MIN_COUPLING_S, MIN_EARLY_BEAT = 0.24, 0.42
# An interval jumps if it differs from the last by this share. Breathing seldom does that.
JUMP, MAX_JUMP_SHARE, MAX_PAUSE_SHARE = 0.2, 0.22, 0.1
MIN_ALTERNATION = 0.12
# Single beats can be told from noise where upstrokes stand out this much, and are this alike.
MIN_SKEW, MIN_LIKENESS = 0.6, 0.92


def irregular_rate_bpm(grid_s: Wave, pulse: Wave, beats: Beats) -> float:
    """The rate with every beat counted, if the rhythm is irregular; NaN if it is not seen to be.

    `beats` are those that `beats_near` found in this block of a conditioned wave.
    """
    slope = np.nan_to_num(level(slope_in_band(pulse, *BAND_HZ)))
    intervals_s = np.diff(beats.times_s)
    if len(intervals_s) >= 3 and _hides_a_beat(slope, np.searchsorted(grid_s, beats.times_s)):
        return float(120 / np.median(intervals_s))
    rate_bpm = _jumping_rate_bpm(slope, np.isfinite(pulse))
    if np.isnan(rate_bpm) and _repeats_a_pattern(intervals_s):
        return float(60 / intervals_s[intervals_s < 2 * np.median(intervals_s)].mean())
    return rate_bpm


def _hides_a_beat(slope: Wave, places: np.ndarray) -> bool:
    """Whether the mean cycle has a second upstroke, too late or tall to be the dicrotic wave."""
    period = round(float(np.median(np.diff(places))))
    clear = round(DICROTIC_S * np.sqrt(period * GRID_HZ))
    cycles = np.nan_to_num(cut_around(slope, places[:-1], period))
    cycle = np.median(cycles, axis=0)
    cycle *= np.sign(cycle[period])  # The wave may be upside down.
    peaks = local_maxima(cycle)
    weakest = MIN_SLOW_WEAK_BEAT if period > SLOW_CYCLE_S * GRID_HZ else MIN_WEAK_BEAT
    for peak in peaks[(peaks > period) & (peaks < 2 * period)]:
        apart = min(peak - period, 2 * period - peak)
        # Halfway, it may be no more than a strong second harmonic, which `rival_rates_bpm` reports.
        if apart < MIN_COUPLING_S * GRID_HZ or abs(peak / period - 1.5) <= 0.04:
            continue
        least = weakest if apart > clear else MIN_EARLY_BEAT
        error = 1.25 * cycles[:, peak].std() / np.sqrt(len(cycles))
        is_steep = cycle[peak] > max(least * cycle[period], 4 * error)
        if is_steep and _rise(cycle, peak) > least * _rise(cycle, period):
            return True
    return False


def _rise(slope: Wave, at: int) -> float:
    """The height of the upstroke that passes through this sample."""
    stroke = np.cumsum(slope <= 0)
    return float(slope[(stroke == stroke[at]) & (slope > 0)].sum())


def _repeats_a_pattern(intervals_s: Wave) -> bool:
    """Whether intervals differ from the next, but return after two or three. Noise does not."""
    if len(intervals_s) < MIN_INTERVALS + 2:
        return False
    shares = intervals_s / np.median(intervals_s)
    one, two, three = (np.median(np.abs(shares[lag:] - shares[:-lag])) for lag in (1, 2, 3))
    margin = 2 + 30 / len(shares)
    return bool(one > max(MIN_ALTERNATION, margin * two) or one > max(JUMP, margin * three))


def _jumping_rate_bpm(slope: Wave, seen: np.ndarray) -> float:
    """The rate of all upstrokes, whenever they come, if their intervals jump; else NaN."""
    skew = np.mean(slope[seen] ** 3) if seen.any() else 0.0
    if abs(skew) < MIN_SKEW:
        return np.nan
    slope = slope * np.sign(skew)
    intervals, plain = _free_intervals(slope, seen, weakest=0.3)
    changes = np.abs(np.diff(plain))
    jumps, count = np.sum(changes > JUMP), np.isfinite(changes).sum()
    if count >= len(plain) / 2 and jumps >= max(MAX_JUMP_SHARE * count, 4):
        return float(60 * GRID_HZ / np.nanmean(intervals))
    # Noise fills a pause with small upstrokes, so pauses are sought among the strong ones alone.
    intervals, plain = _free_intervals(slope, seen, weakest=0.5)
    pauses, count = np.sum(np.abs(plain - 2) < 0.25), np.isfinite(plain).sum()
    if count >= len(plain) / 2 and pauses >= max(MAX_PAUSE_SHARE * count, 2):
        return float(60 * GRID_HZ / np.nanmean(intervals))
    return np.nan


def _free_intervals(slope: Wave, seen: np.ndarray, weakest: float) -> tuple[Wave, Wave]:
    """Intervals in samples, NaN over gaps; and over their median, NaN but for plain beats."""
    places = _upstrokes(slope, weakest)
    if len(places) <= MIN_INTERVALS:
        return np.empty(0), np.empty(0)
    shapes = np.nan_to_num(cut_around(slope, places, round(0.2 * GRID_HZ)))
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-30
    typical = np.median(shapes, axis=0)
    likeness = shapes @ typical / (np.linalg.norm(typical) + 1e-30)
    plain = (likeness > 1 - 2 * (1 - MIN_LIKENESS)) & (np.median(likeness) >= MIN_LIKENESS)
    unbroken = np.diff(np.cumsum(~seen)[places.astype(int)]) == 0
    intervals = np.where(unbroken, np.diff(places), np.nan)
    return intervals, np.where(
        plain[1:] & plain[:-1], intervals / np.median(np.diff(places)), np.nan
    )


def _upstrokes(slope: Wave, weakest: float) -> Wave:
    """Where upstrokes are steepest, from a share of the usual steepness up; no dicrotic waves."""
    peaks = local_maxima(slope)
    if not peaks.size:
        return np.empty(0)
    strong = peaks[slope[peaks] > 0.5 * np.quantile(slope[peaks], 0.9)]
    if len(strong) < 2:
        return np.empty(0)
    peaks = peaks[slope[peaks] > weakest * np.median(slope[strong])]
    clear = 1.15 * DICROTIC_S * np.sqrt(np.median(np.diff(strong)) * GRID_HZ)
    near = np.abs(peaks[:, None] - peaks) < clear
    return refine_peaks(slope, peaks[~(near & (slope[peaks] > slope[peaks, None])).any(axis=1)])
