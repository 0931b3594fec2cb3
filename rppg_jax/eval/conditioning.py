"""What a raw wave needs before its beats are sought: a steady clock, an even grid, one loudness."""

import itertools

import numpy as np

from rppg_jax.eval.filters import bandpass, detrend
from rppg_jax.eval.sampling import (
    Wave,
    is_flat,
    joined_steps,
    moving_mean,
    resample_evenly,
    running_median,
    tidy_samples,
    true_runs,
)
from rppg_jax.eval.spectrum import MIN_RUN_S

GRID_HZ = 60.0
COARSE_HZ = 20.0
LEVELLING_S = 3.0
# A long wave is taken in blocks, each with its own rate and typical beat.
BLOCK_S = 120.0
CLOCK_REACH = 5  # samples to either side
# No beat is this many times steeper than the usual upstroke.
JUMP_FACTOR = 3.0
LOUDNESS_REACH = 7  # segments of 2 s to either side
# Rounding a drift leaves a sawtooth whose RMS is 0.29 of the rounding step.
ROUNDING_RMS = 0.35


def condition(times_s: Wave, wave: Wave) -> tuple[Wave, Wave]:
    """Times and values at `GRID_HZ`, free of drift and jumps; NaN for gaps and stuck segments.

    Both are empty if the wave is nothing but a level, a drift or its rounding.
    """
    times_s, wave = tidy_samples(times_s, wave)
    if is_flat(wave):
        return np.empty(0), np.empty(0)
    wave = wave / np.nanmax(np.abs(wave))
    grid_s, even = resample_evenly(steady_clock(times_s, wave), wave, GRID_HZ)
    for stuck in true_runs(np.abs(np.diff(even)) < 1e-12, MIN_RUN_S * GRID_HZ):
        even[stuck.start : stuck.stop + 1] = np.nan
    if is_flat(even):
        return np.empty(0), np.empty(0)
    pulse = detrend(_without_jumps(even), GRID_HZ)
    rounding_step = np.diff(np.unique(wave[np.isfinite(wave)])).min()
    if np.nanstd(pulse) < max(ROUNDING_RMS * rounding_step, 1e-10):
        return np.empty(0), np.empty(0)
    return grid_s, pulse


def blocks(length: int) -> list[slice]:
    """Equal parts of a conditioned wave, none longer than `BLOCK_S`."""
    edges = np.linspace(0, length, int(length / (BLOCK_S * GRID_HZ)) + 2).astype(int)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def coarse_pulse(pulse: Wave) -> Wave:
    """The pulse band at `COARSE_HZ`, levelled: all that a spectrum needs."""
    # The gentle lower edge evens out noise, which rises toward slow rates, and keeps a slow pulse.
    levelled = level(bandpass(pulse, GRID_HZ, 0.8, 6.0, order=1))
    factor = round(GRID_HZ / COARSE_HZ)
    # A mean keeps every NaN, where taking each third sample would close gaps.
    return levelled[: len(levelled) // factor * factor].reshape(-1, factor).mean(axis=1)


def steady_clock(times_s: Wave, wave: Wave) -> Wave:
    """`times_s`, keeping only as much of their unevenness as the wave bears out.

    Many devices sample evenly but stamp each sample on arrival. If uneven times are true, the wave
    moves further over the longer steps; if they are jitter, it does not.
    """
    steps_s, rises = np.diff(times_s), np.diff(wave)
    joined = joined_steps(times_s, wave)
    usable = joined[1:] & joined[:-1]
    if usable.sum() < 100:
        return times_s
    lean = (np.diff(steps_s) / (steps_s[1:] + steps_s[:-1]))[usable]
    travel, bend = (rises[1:] + rises[:-1])[usable], np.diff(rises)[usable]
    calm = np.abs(travel) <= np.quantile(np.abs(travel), 0.98)
    expected_bend = (lean * travel)[calm]
    if np.std(lean) < 0.01 or not expected_bend.any():
        return times_s
    trust = np.clip(np.sum(expected_bend * bend[calm]) / np.sum(expected_bend**2), 0, 1)
    steady_s = times_s.copy()
    window = np.hanning(2 * CLOCK_REACH + 3)[1:-1]
    for steps in true_runs(joined, 2 * CLOCK_REACH):
        run = slice(steps.start, steps.stop + 1)
        elapsed_s = times_s[run] - times_s[run.start]
        padded_s = np.pad(elapsed_s, CLOCK_REACH, mode="reflect", reflect_type="odd")
        smooth_s = np.convolve(padded_s, window / window.sum(), mode="valid")
        steady_s[run] += (1 - trust) * (smooth_s - elapsed_s)
    return steady_s


def level(pulse: Wave) -> Wave:
    """`pulse` over its local strength, so that a burst of motion weighs no more than a beat."""
    levelled = np.full(len(pulse), np.nan)
    for run in true_runs(np.isfinite(pulse), MIN_RUN_S * GRID_HZ):
        power = moving_mean(pulse[run] ** 2, LEVELLING_S * GRID_HZ)
        levelled[run] = pulse[run] / np.sqrt(power + 0.01 * np.median(power) + 1e-30)
    return levelled


def slope_in_band(pulse: Wave, low_hz: float, high_hz: float) -> Wave:
    return np.gradient(bandpass(pulse, GRID_HZ, low_hz, high_hz))


def _without_jumps(even: Wave) -> Wave:
    """Cut down the steps that a change of exposure makes; a filter would ring on them."""
    rises = np.nan_to_num(np.diff(even, prepend=even[:1]))
    # Each segment of this length holds an upstroke, even at 30 bpm.
    segment = int(2 * GRID_HZ)
    steepest = np.maximum.reduceat(np.abs(rises), np.arange(0, len(rises), segment))
    moving = np.flatnonzero(steepest)  # A gap says nothing of the upstrokes.
    if not moving.size:
        return even
    overall, nearby = np.median(steepest[moving]), running_median(steepest[moving], LOUDNESS_REACH)
    # Where the wave is much louder for long, that is a change of gain, and its beats are beats.
    usual = np.where(nearby > 2 * overall, nearby, overall)
    limit = JUMP_FACTOR * np.interp(np.arange(len(rises)) // segment, moving, usual)
    return even - np.cumsum(np.where(np.abs(rises) > limit, rises, 0))
