"""Webcams, and videos that stand in for them."""

import importlib

from rppg_jax.errors import InputError
from rppg_jax.video.detectors import opencv_trouble


def require_opencv() -> None:
    try:
        importlib.import_module("cv2")
    except ImportError as error:
        raise InputError("OpenCV", opencv_trouble(error)) from None
