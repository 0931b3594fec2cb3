"""What every camera gives."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import UInt8

from recorder.settings import Mode

Bgr = UInt8[np.ndarray, "height width 3"]


class Shot(NamedTuple):
    """One frame, and its time by the session's `Clock`."""

    time_s: float
    bgr: Bgr


class Camera(Protocol):
    """Frames of one size with rising times. Those before `begin` serve only the preview.

    Attributes:
        mode: What was really granted.
        settle_s: How long it should run before `begin`.
        details: Further facts for info.txt.
    """

    name: str
    mode: Mode
    is_simulated: bool
    settle_s: float
    details: dict[str, str]

    def begin(self) -> None:
        """The next frame is the first that counts."""

    def read(self) -> Shot | None:
        """Wait for a frame; None at a video's end. Raises InputError if the camera is gone."""

    def close(self) -> None: ...
