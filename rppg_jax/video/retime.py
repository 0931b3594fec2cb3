"""Resampling of frames in time."""

import numpy as np
from jaxtyping import Float, Float32, Float64


def _interpolate(
    times_s: Float64[np.ndarray, "time"],
    values: Float[np.ndarray, "time ..."],
    at_s: Float64[np.ndarray, "new_time"],
) -> Float32[np.ndarray, "new_time ..."]:
    """`values` at any times, linearly; beyond either end, the end's value."""
    position = np.interp(at_s, times_s, np.arange(len(times_s)))
    before = position.astype(int)
    share = (position - before).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    result = values[before].astype(np.float32, copy=False)
    result += (values[np.minimum(before + 1, len(values) - 1)] - result) * share
    return result


def retime(
    times_s: Float64[np.ndarray, "time"],
    values: Float[np.ndarray, "time ..."],
    at_s: Float64[np.ndarray, "new_time"],
) -> Float32[np.ndarray, "new_time ..."]:
    """`values` at the evenly spaced times `at_s`; beyond either end, the end's value.

    Where the source is faster than `at_s`, the frames in between are averaged in: skipping them
    would waste their signal and fold lamp flicker into the pulse band.
    """
    if min(len(times_s), len(at_s)) < 2:
        return _interpolate(times_s, values, at_s)
    step_s = at_s[1] - at_s[0]
    taps = max(1, round(step_s / float(np.median(np.diff(times_s)))))
    first_s, *others_s = (np.arange(taps) - (taps - 1) / 2) * step_s / taps
    total = _interpolate(times_s, values, at_s + first_s)
    for offset_s in others_s:
        total += _interpolate(times_s, values, at_s + offset_s)
    return total / taps if others_s else total


retime_frames = retime  # Its name in the package, where `retime` is this module.
