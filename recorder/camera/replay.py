"""A video played in real time, in a camera's place."""

import itertools
from pathlib import Path

import cv2
import numpy as np

from recorder.camera.base import Bgr, Shot
from recorder.clock import Clock
from recorder.settings import Mode
from rppg_jax.video.decode import UntimedError, Video
from rppg_jax.video.picture import Picture

_LONGEST_SLEEP_S = 0.1


class Replay:
    """Shows its first frame until `begin`. Frames keep the file's spacing, even if read late."""

    is_simulated = True
    settle_s = 0.0

    def __init__(self, path: Path, asked: Mode, clock: Clock) -> None:
        try:
            video = Video(path, fps=asked.fps if path.is_dir() else None)
        except UntimedError:
            video = Video(path, fps=asked.fps)
        frames = iter(video)
        first = next(frames)
        self._frames = itertools.chain([first], frames)
        self._clock = clock
        self._began_s: float | None = None
        facts = video.facts
        self.name = f"replay of {path.name}"
        self.mode = Mode(facts.width, facts.height, facts.declared_fps or asked.fps, facts.codec)
        self.details: dict[str, str] = {}
        self._still = self._to_bgr(first.picture)
        if facts.lossy:
            video.report(f"is compressed ({facts.codec}), which weakens the pulse")

    def begin(self) -> None:
        self._began_s = self._clock.now()

    def read(self) -> Shot | None:
        if self._began_s is None:
            self._clock.sleep(min(1 / self.mode.fps, _LONGEST_SLEEP_S))
            return Shot(self._clock.now(), self._still)
        if (frame := next(self._frames, None)) is None:
            return None
        shot = Shot(self._began_s + frame.time_s, self._to_bgr(frame.picture))
        self._clock.sleep(shot.time_s - self._clock.now())
        return shot

    def close(self) -> None:
        self._frames = itertools.chain()  # The decoder closes with its generator.

    def _to_bgr(self, picture: Picture) -> Bgr:
        """Exact for 8-bit RGB, where the colour matrix only reorders channels."""
        size = (self.mode.width, self.mode.height)
        planes = [_stretched(plane, size) for plane in picture.planes]
        stacked = planes[0] if len(planes) == 1 else cv2.merge(planes)
        full_scale = 256**stacked.itemsize - 1
        matrix = np.column_stack([picture.to_rgb, picture.offset * full_scale])[::-1]
        bgr = cv2.transform(stacked, matrix)
        return bgr if full_scale == 255 else cv2.convertScaleAbs(bgr, alpha=255 / full_scale)


def _stretched(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Chroma is repeated, not smoothed, which is how `predict` reads it."""
    if plane.shape[1::-1] == size:
        return plane
    return cv2.resize(plane, size, interpolation=cv2.INTER_NEAREST)
