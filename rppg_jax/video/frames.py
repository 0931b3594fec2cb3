"""Face frames as they travel from a video, a camera or a dataset to a model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.compat import unpacks_to

# Across a longer hole in the timestamps a beat could pass unseen, so nothing is interpolated.
MAX_FRAME_GAP_S = 0.5


@unpacks_to(3)
class FrameBlock(NamedTuple):
    """Consecutive face crops in 0..1, with strictly increasing times. Channels: RGB, then NIR."""

    times_s: Float64[np.ndarray, "time"]
    pixels: Float32[np.ndarray, "time height width channel"]
    has_face: Bool[np.ndarray, "time"]
    # The log of the light beside the face, where whole frames were at hand.
    background: Float32[np.ndarray, "time 3"] | None = None


def face_runs(
    times_s: Float64[np.ndarray, "time"], usable: Bool[np.ndarray, "time"]
) -> list[slice]:
    """The unbroken segments: every frame usable, and no hole in time between neighbours."""
    joined = usable[1:] & usable[:-1] & (np.diff(times_s) <= MAX_FRAME_GAP_S)
    starts = np.flatnonzero(usable & np.r_[True, ~joined])
    stops = np.flatnonzero(usable & np.r_[~joined, True]) + 1
    return [slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True)]


def frames_duration_s(times_s: Float64[np.ndarray, "time"]) -> float:
    """The last frame lasts as long as the others."""
    return float(np.ptp(times_s) + np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0


def frame_rate_hz(times_s: Float64[np.ndarray, "time"]) -> float:
    """The mean rate, holes left out; NaN if there is nothing but holes."""
    steps_s = np.diff(times_s)
    unbroken_s = steps_s[steps_s <= MAX_FRAME_GAP_S]
    return float(1 / unbroken_s.mean()) if unbroken_s.size else np.nan
