"""Webcams, and videos that stand in for them."""

import importlib

from rppg_jax.errors import InputError


def require_opencv() -> None:
    """Slim Linux systems lack libraries that OpenCV needs; say so in one line."""
    try:
        importlib.import_module("cv2")
    except ImportError as error:
        mend = "on Debian or Ubuntu run apt-get install libgl1 libglib2.0-0"
        raise InputError("OpenCV", f"cannot load ({error}); {mend}") from None
