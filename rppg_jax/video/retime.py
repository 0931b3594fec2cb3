"""Resampling of frames in time."""

import numpy as np
from jaxtyping import Float, Float32, Float64


def retime(
    times_s: Float64[np.ndarray, "time"],
    values: Float[np.ndarray, "time ..."],
    at_s: Float64[np.ndarray, "new_time"],
) -> Float32[np.ndarray, "new_time ..."]:
    """`values` at the evenly spaced times `at_s`; beyond either end, the end's value.

    Where the source is faster than `at_s`, the frames in between are averaged in: skipping them
    would waste their signal and fold lamp flicker into the pulse band.
    """
    if len(times_s) < 2:
        return np.repeat(values, len(at_s), axis=0).astype(np.float32)
    step_s = at_s[1] - at_s[0] if len(at_s) > 1 else 0.0
    taps = max(1, round(step_s / float(np.median(np.diff(times_s)))))
    offsets_s = (np.arange(taps) - (taps - 1) / 2) * step_s / taps
    total = np.zeros((len(at_s), *values.shape[1:]), np.float32)
    for offset_s in offsets_s:
        position = np.interp(at_s + offset_s, times_s, np.arange(len(times_s)))
        before = np.minimum(position.astype(int), len(times_s) - 2)
        share = (position - before).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
        total += values[before] * (1 - share) + values[before + 1] * share
    return total / taps
