"""A second camera's crops at the first camera's times."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.video.crops import FaceFrame
from rppg_jax.video.frames import MAX_FRAME_GAP_S, FrameBlock

_END_REACH_S = 0.02  # Two cameras never start or stop at quite the same moment.


class FrameInterpolator:
    """Reads frames only as far as it is asked, and blends the two around each time."""

    def __init__(self, frames: Iterator[FaceFrame]) -> None:
        self._frames = frames
        self._before = self._after = next(frames)

    def at(
        self, times_s: Float64[np.ndarray, "time"]
    ) -> tuple[Float32[np.ndarray, "time height width 1"], Bool[np.ndarray, "time"]]:
        """The crops at rising times, and whether the camera saw the face then."""
        pixels, seen = zip(*map(self._one, times_s), strict=True)
        return np.stack(pixels), np.array(seen)

    def _one(self, time_s: float) -> tuple[np.ndarray, bool]:
        while self._after.time_s < time_s and (frame := next(self._frames, None)):
            self._before, self._after = self._after, frame
        before, after = self._before, self._after
        if not before.time_s < time_s < after.time_s:
            return after.pixels, after.has_face and abs(after.time_s - time_s) <= _END_REACH_S
        step_s = after.time_s - before.time_s
        share = np.float32((time_s - before.time_s) / step_s)
        seen = before.has_face and after.has_face and step_s <= MAX_FRAME_GAP_S
        return before.pixels + share * (after.pixels - before.pixels), seen


def with_nir(rgb: Iterable[FrameBlock], nir: Iterator[FaceFrame]) -> Iterator[FrameBlock]:
    """The RGB frames, with NIR at the same times as a fourth channel. A face must be in both."""
    follower = FrameInterpolator(nir)
    for block in rgb:
        infrared, seen = follower.at(block.times_s)
        pixels = np.concatenate([block.pixels, infrared], axis=-1)
        yield block._replace(pixels=pixels, has_face=block.has_face & seen)
