"""The reference pulse at the frames' times."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from rppg_jax.eval.sampling import (
    Wave,
    joined_steps,
    sample_rate_hz,
    stuck_samples,
    tidy_samples,
    true_runs,
)

_SAME_MOMENT_S = 1e-4  # Well above the rounding of a Unix time in float64.
_CUTOFF_SHARE = 0.4  # Of the frame rate; what lies above half of it would fold back.
_FASTER = 1.2
_FILTER_ORDER = 8


def wave_at(times_s: Wave, wave: Wave, at_s: Wave) -> Wave:
    """`wave` at the rising times `at_s`; NaN before it starts, after it ends, and in its holes."""
    times_s, wave = tidy_samples(times_s, wave)
    fps = sample_rate_hz(at_s)
    result = np.full(len(at_s), np.nan)
    for steps in true_runs(joined_steps(times_s, wave)):
        run = slice(steps.start, steps.stop + 1)
        start_s, end_s = times_s[run][[0, -1]]
        covered = slice(*np.searchsorted(at_s, [start_s - _SAME_MOMENT_S, end_s + _SAME_MOMENT_S]))
        curve = _cubic(times_s[run] - start_s, wave[run])
        into_s = np.clip(at_s[covered] - start_s, 0, end_s - start_s)
        values = curve(into_s)
        if sample_rate_hz(times_s[run]) > _FASTER * fps:
            # The filter rings for seconds, which would hide a stuck sensor from `tape` and `audit`.
            moving = np.interp(into_s, curve.x, stuck_samples(curve.x, wave[run])) < 1
            values[moving] = _low_passed(curve, _CUTOFF_SHARE * fps)(into_s[moving])
        result[covered] = values
    return result


def clipped_share(wave: Wave) -> float:
    """The share of samples that sit, two or more in a row, at the top or the bottom value."""
    valid = wave[np.isfinite(wave)]
    limits = {valid.min(), valid.max()}
    runs = [run for limit in limits for run in true_runs(wave == limit, at_least=2)]
    return float(sum(run.stop - run.start for run in runs) / len(valid))


def _cubic(times_s: Wave, wave: Wave) -> CubicHermiteSpline:
    """Slopes come from the two neighbours: a global spline rings where times come in bursts."""
    return CubicHermiteSpline(times_s, wave, np.gradient(wave) / np.gradient(times_s))


def _low_passed(curve: CubicHermiteSpline, cutoff_hz: float) -> CubicHermiteSpline:
    from scipy import signal  # Slow to import, and only fast references need it.

    even_s = np.linspace(0, curve.x[-1], len(curve.x))
    hz = 1 / even_s[1]
    sections = signal.butter(_FILTER_ORDER, cutoff_hz, fs=hz, output="sos")
    padding = min(len(even_s) - 1, round(hz))
    return _cubic(even_s, signal.sosfiltfilt(sections, curve(even_s), padlen=padding))
