"""Face crops from a camera: each frame is answered at once, from the past alone."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Real

from rppg_jax.compat import unpacks_to
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.video.background import Background
from rppg_jax.video.counting import describe_faces
from rppg_jax.video.cutting import Cutter, choose_detector
from rppg_jax.video.detectors import announce, describe_choice, load_detector
from rppg_jax.video.picture import array_picture, check_crop_shape
from rppg_jax.video.resize import Box, Resize
from rppg_jax.video.smoothing import BoxPath
from rppg_jax.video.source import Notify
from rppg_jax.video.tracking import Tracker


@unpacks_to(2)
class LiveCrop(NamedTuple):
    """With no face, `box` is None and the pixels keep the last box."""

    box: Box | None
    pixels: Float32[np.ndarray, "height width channel"]
    background: Float32[np.ndarray, "3"] | None = None  # As in `FrameBlock`.


class LiveCropper:
    """The detector, tracker and crop of `face_crops`, without its look-ahead."""

    def __init__(
        self,
        height: int,
        width: int,
        *,
        detector: str = "auto",
        channels: int = 3,
        notify: Notify = notice,
        crop: str = "face",
        margin: float | None = None,
        face: int | None = None,
        resize: Resize = "area",
    ) -> None:
        shape = check_crop_shape(height, width, channels)
        self.detector, self._notify = choose_detector(detector, crop, margin, face), notify
        if detector == "auto":
            notify(describe_choice(self.detector))
        announce(self.detector, notify)
        self._cutter = Cutter(shape, self.detector, crop, margin, self._report, resize)
        loaded = load_detector(self.detector) if self._cutter.needs_tracker else None
        self._tracker = Tracker(loaded, face) if loaded else None
        self._wanted = face
        self._path, self._background = BoxPath(), Background()
        self._reported: set[str] = set()
        self._last_s = -math.inf

    @property
    def faces(self) -> int:
        """The most faces that have been in view together; 1 where none is tracked."""
        return self._tracker.faces if self._tracker else 1

    @property
    def face(self) -> int | None:
        """The number of the face being followed, from the left; None until it has been seen."""
        return self._tracker.face if self._tracker else 1

    def push(self, frame: Real[np.ndarray, "rows columns *channel"], time_s: float) -> LiveCrop:
        """The box and crop of the next frame: RGB or grey; uint8, uint16 or float in 0..1."""
        if not self._last_s < time_s < math.inf:
            raise InputError(
                "camera", f"frame times must increase, but {time_s} follows {self._last_s}"
            )
        picture = array_picture(frame, "camera")
        self._last_s = time_s
        face = None
        if self._tracker:
            self._path.extend(self._tracker.update(time_s, picture), time_s)
            self._path.forget_before(time_s)
            face = self._path.advance(time_s)
        if self.faces > 1 and self.face:
            self._report(describe_faces(self.faces, self.face))
        elif self.faces and not self.face:
            self._report(f"shows {self.faces} face(s); waiting for face {self._wanted}")
        box, pixels = self._cutter.cut(picture, face, self._path.quarter_turns)
        light = self._background.light(picture, face or box)
        seen = face or not self._tracker
        return LiveCrop(box if seen else None, np.ascontiguousarray(pixels), light)

    def _report(self, message: str) -> None:
        if message not in self._reported:
            self._reported.add(message)
            self._notify(f"camera: {message}")
