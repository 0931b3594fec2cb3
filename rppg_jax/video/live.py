"""Face crops from a camera: each frame is answered at once, from the past alone."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Real

from rppg_jax.console import notice
from rppg_jax.errors import InputError
from rppg_jax.video.detectors import describe_choice, load_detector, resolve_detector
from rppg_jax.video.picture import array_picture, check_crop_shape
from rppg_jax.video.resize import Box
from rppg_jax.video.smoothing import BoxPath
from rppg_jax.video.source import Notify
from rppg_jax.video.tracking import Tracker


class LiveCrop(NamedTuple):
    """With no face, `box` is None and the pixels keep the last box."""

    box: Box | None
    pixels: Float32[np.ndarray, "height width channel"]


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
    ) -> None:
        self._shape = check_crop_shape(height, width, channels)
        self.detector = resolve_detector(detector)
        if detector == "auto":
            notify(describe_choice(self.detector))
        loaded = load_detector(self.detector)
        self._tracker = Tracker(loaded) if loaded else None
        self._path = BoxPath()
        self._last_box: Box | None = None
        self._last_s = -math.inf

    def push(self, frame: Real[np.ndarray, "rows columns *channel"], time_s: float) -> LiveCrop:
        """The box and crop of the next frame: RGB or grey; uint8, uint16 or float in 0..1."""
        if not self._last_s < time_s < math.inf:
            raise InputError(
                "camera", f"frame times must rise, but {time_s} follows {self._last_s}"
            )
        picture = array_picture(frame, "camera")
        self._last_s = time_s
        box: Box | None = picture.whole
        if self._tracker:
            self._path.extend(self._tracker.update(time_s, picture), time_s)
            self._path.forget_before(time_s)
            box = self._path.advance(time_s)
        self._last_box = box or self._last_box or picture.whole
        return LiveCrop(box, np.ascontiguousarray(picture.crop(self._last_box, *self._shape)))
