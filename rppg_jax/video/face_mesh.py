"""The bounds of MediaPipe's face mesh, by which PhysBench crops.

This is the only user of MediaPipe's own runtime, which reports usage to Google.
"""

import atexit
import contextlib
import io
import os
import sys
import threading
import weakref
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from rppg_jax.utils.errors import InputError
from rppg_jax.video.blazeface import BlazeFace
from rppg_jax.video.picture import View
from rppg_jax.video.resize import Box

_NEAR_PX, _NEAR_SPAN = 384, 2.4  # The region searched around a box: its pixels, and box sides.
_MOST_FACES = 2  # A neighbour in that region must not hide our face.
_MAX_GAIN = 6.0


class FaceMesh(BlazeFace):
    """The mesh's model file holds BlazeFace too, which tells it where to look."""

    def __init__(self, model: bytes) -> None:
        super().__init__(zipfile.ZipFile(io.BytesIO(model)).read("face_detector.tflite"))
        try:
            with _quiet_stderr():
                import mediapipe

                vision = mediapipe.tasks.vision
                base = mediapipe.tasks.BaseOptions(model_asset_buffer=model)
                options = vision.FaceLandmarkerOptions(base, num_faces=_MOST_FACES)
                self._landmarker = vision.FaceLandmarker.create_from_options(options)
        except (ImportError, OSError, RuntimeError) as error:
            fix = "on Debian or Ubuntu run apt-get install libegl1 libgles2"
            fix = fix if ".so" in str(error) else "run pip install --upgrade mediapipe"
            raise InputError("MediaPipe", f"cannot load ({error}); {fix}") from None
        self._mediapipe = mediapipe
        close = weakref.finalize(self, _close, self._landmarker)
        # MediaPipe closes in a thread pool, which is gone by the time that `atexit` runs.
        getattr(threading, "_register_atexit", atexit.register)(close)

    def near(self, picture: View, box: Box) -> list[Box]:
        region = Box.square(*box.centre, box.width * _NEAR_SPAN)
        pixels = picture.crop(region, _NEAR_PX, _NEAR_PX)
        pixels = pixels * (255 / max(float(pixels.max()), 1 / _MAX_GAIN)) + 0.5
        image = self._mediapipe.Image(
            self._mediapipe.ImageFormat.SRGB, np.ascontiguousarray(pixels, np.uint8)
        )
        boxes = []
        for mesh in self._landmarker.detect(image).face_landmarks:
            points = np.array([(point.x, point.y) for point in mesh]) * region.width
            corner = points.min(axis=0) + np.array([region.left, region.top])
            boxes.append(Box(*corner.tolist(), *np.ptp(points, axis=0).tolist()))
        return boxes


def _close(landmarker: Any) -> None:
    with _quiet_stderr(), contextlib.suppress(RuntimeError):
        landmarker.close()


@contextlib.contextmanager
def _quiet_stderr() -> Iterator[None]:
    """The runtime logs a dozen lines as it starts and stops, below Python and with no switch."""
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
