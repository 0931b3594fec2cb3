"""Webcams, and videos that stand in for them."""

import importlib

from recorder.settings import Mode
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.video.detectors import opencv_error_message


def asked_mode(source: str, size: str, fps: float | None, codec: str) -> Mode:
    """What to ask a camera for. The usual rate is no answer for a video file that holds none."""
    mode = Mode.parse(size, Mode.fps if fps is None else fps, codec)
    path = local_path(source)
    if fps is None and not source.isdecimal() and path.is_file():
        from rppg_jax.video.decode import Video

        Video(source)
    return mode


def require_opencv() -> None:
    try:
        importlib.import_module("cv2")
    except ImportError as error:
        raise InputError("OpenCV", opencv_error_message(error)) from None
