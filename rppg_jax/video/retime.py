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
    return blend(values, frame_positions(times_s, at_s))


def frame_positions(
    times_s: Float64[np.ndarray, "time"], at_s: Float64[np.ndarray, "new_time"]
) -> Float64[np.ndarray, "subframe new_time"]:
    """The fractional frame numbers whose mean `retime` takes for each new time."""
    offsets_s = np.zeros(1)
    if min(len(times_s), len(at_s)) >= 2:
        step_s = at_s[1] - at_s[0]
        subframes = max(1, round(step_s / float(np.median(np.diff(times_s)))))
        offsets_s = (np.arange(subframes) - (subframes - 1) / 2) * step_s / subframes
    return np.interp(at_s + offsets_s[:, None], times_s, np.arange(len(times_s)))


def blend(
    values: Float[np.ndarray, "time ..."], positions: Float64[np.ndarray, "subframe new_time"]
) -> Float32[np.ndarray, "new_time ..."]:
    """The mean over subframes of `values` at fractional frame numbers."""
    total = _interpolate(values, positions[0])
    for others in positions[1:]:
        total += _interpolate(values, others)
    return total / len(positions) if len(positions) > 1 else total


def _interpolate(
    values: Float[np.ndarray, "time ..."], positions: Float64[np.ndarray, "new_time"]
) -> Float32[np.ndarray, "new_time ..."]:
    before = positions.astype(int)
    share = (positions - before).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    result = values[before].astype(np.float32, copy=False)
    rise = values[np.minimum(before + 1, len(values) - 1)]
    rise = rise.astype(np.result_type(rise, result), copy=False)
    rise -= result
    rise *= share
    result += rise
    return result


retime_frames = retime  # Its name in the package, where `retime` is this module.
