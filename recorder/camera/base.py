"""What every camera gives."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import UInt8

from recorder.settings import Mode

Bgr = UInt8[np.ndarray, "height width 3"]


class Shot(NamedTuple):
    """One BGR frame and its timestamp on the session's `Clock`."""

    time_s: float
    bgr: Bgr


class Camera(Protocol):
    """The interface of a camera: frames of a fixed size with increasing timestamps.

    Frames read before `begin` are used only for the preview.

    Attributes:
        mode: The resolution, frame rate and codec that the camera actually delivers.
        settle_s: The warm-up time before `begin`, in seconds.
        details: Extra metadata for info.txt.
    """

    name: str
    mode: Mode
    is_simulated: bool
    settle_s: float
    details: dict[str, str]

    def begin(self) -> None:
        """Start the recording at the next frame."""

    def read(self) -> Shot | None:
        """Wait for the next frame; return None at the end of a video.

        Raises `InputError` if the camera is disconnected.
        """

    def close(self) -> None:
        """Release the camera."""
