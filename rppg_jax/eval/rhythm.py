"""Tell an irregular rhythm, which `find_beats` would thin out to a regular one."""

import numpy as np

from rppg_jax.eval.beats import Beats, cut_around
from rppg_jax.eval.conditioning import GRID_HZ, level
from rppg_jax.eval.filters import bandpass
from rppg_jax.eval.sampling import Wave, local_maxima, refine_peaks

BAND_HZ = (0.3, 5.0)
# The dicrotic wave rises within this time of a beat, times the root of the interval in seconds. A
# beat that comes so soon is told from it by its share of the steepness alone.
DICROTIC_S, MIN_EARLY_BEAT = 0.34, 0.42
MIN_COUPLING_S, MIN_WEAK_BEAT = 0.24, 0.12
# So slow a cycle may be two beats. A filter or a network rounds a dicrotic wave into the like.
MIN_PAIR_S, MIN_ROUNDED_PAIR_S = 0.95, 1.4
# An interval jumps if it differs from the last by this share at 60 bpm. It takes a little less at
# faster rates, where breathing moves the beats less, and more in noise.
JUMP, MAX_JUMP_SHARE, MIN_JUMPS = 0.2, 0.22, 4
# Beats are clean where the wave or its slope is this skewed, as noise is not, and they are alike.
MIN_SKEW, MIN_LIKENESS = 0.6, 0.92


def irregular_rate_bpm(grid_s: Wave, pulse: Wave, beats: Beats) -> float:
    """The rate with every beat counted, if the beats are clean and irregular; NaN otherwise.

    `beats` are those that `beats_near` found in this block of a conditioned wave.
    """
    if len(beats.times_s) < MIN_JUMPS:
        return np.nan
    wave = bandpass(pulse, GRID_HZ, *BAND_HZ)
    slope = level(np.gradient(wave))
    sharpness, peakedness = (np.nanmean(each**3) for each in (slope, level(wave)))
    skew = max(sharpness, peakedness, key=abs)
    slope = np.nan_to_num(slope) * np.sign(skew)  # The wave may be upside down.
    cycle_s = float(np.median(np.diff(beats.times_s)))
    pair_s = MIN_PAIR_S if abs(sharpness) >= MIN_SKEW else MIN_ROUNDED_PAIR_S
    if cycle_s > pair_s and _hides_a_beat(slope, np.searchsorted(grid_s, beats.times_s)):
        return 120 / cycle_s
    return _jumping_rate_bpm(slope, np.isfinite(pulse)) if abs(skew) >= MIN_SKEW else np.nan


def _hides_a_beat(slope: Wave, places: np.ndarray) -> bool:
    """Whether the median cycle has a second upstroke, too late or steep to be the dicrotic wave."""
    period = round(float(np.median(np.diff(places))))
    cycles = np.nan_to_num(cut_around(slope, places[:-1], period))[:, period:]
    cycle = np.median(cycles, axis=0)
    cycle *= np.sign(cycle[0])
    peaks = local_maxima(cycle)
    apart_s, period_s = np.minimum(peaks, period - peaks) / GRID_HZ, period / GRID_HZ
    least = cycle[0] * np.where(apart_s > DICROTIC_S * period_s**0.5, MIN_WEAK_BEAT, MIN_EARLY_BEAT)
    steep = cycle[peaks] > np.maximum(least, 5 * cycles[:, peaks].std(axis=0) / len(cycles) ** 0.5)
    # Halfway, it may be no more than a strong second harmonic.
    placed = (apart_s >= MIN_COUPLING_S) & (np.abs(peaks / period - 0.5) > 0.04)
    return bool((steep & placed).any())


def _jumping_rate_bpm(slope: Wave, seen: np.ndarray) -> float:
    """The rate of all upstrokes, whenever they come, if their intervals jump; else NaN."""
    peaks = local_maxima(slope)
    strong = peaks[slope[peaks] > 0.5 * np.quantile(slope[peaks], 0.9)]
    if len(strong) < MIN_JUMPS:
        return np.nan
    peaks = peaks[slope[peaks] > 0.3 * np.median(slope[strong])]
    dicrotic = 1.15 * DICROTIC_S * np.sqrt(np.median(np.diff(strong)) * GRID_HZ)
    after, share = peaks[:, None] - peaks, slope[peaks, None] / slope[peaks]
    hidden = np.abs(after) < np.where(
        share < MIN_EARLY_BEAT, max(dicrotic, 0.4 * GRID_HZ), dicrotic
    )
    places = refine_peaks(slope, peaks[~(hidden & (share < 1)).any(axis=1)])

    shapes = np.nan_to_num(cut_around(slope, places, round(0.2 * GRID_HZ)))
    likeness = np.corrcoef(np.median(shapes, axis=0), shapes)[0, 1:]
    clean = likeness > 2 * MIN_LIKENESS - 1
    unbroken = np.diff(np.cumsum(~seen)[places.astype(int)]) == 0
    intervals_s = np.where(unbroken, np.diff(places) / GRID_HZ, np.nan)
    changes_s = np.abs(np.diff(np.where(clean[1:] & clean[:-1], intervals_s, np.nan)))
    count = np.isfinite(changes_s).sum()
    if np.median(likeness) < MIN_LIKENESS or count < max(len(changes_s) / 2, MIN_JUMPS):
        return np.nan
    usual_s = np.nanmedian(intervals_s)
    jump = JUMP * np.clip(usual_s, 0.75, 1) + 2 * (1 - np.median(likeness))
    jumping = np.sum(changes_s > jump * usual_s) >= max(MAX_JUMP_SHARE * count, MIN_JUMPS)
    return float(60 / np.nanmean(intervals_s)) if jumping else np.nan
