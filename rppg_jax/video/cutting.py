"""What whole videos and live frames share: the choice of a crop, and the cut itself."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from jaxtyping import Float32

from rppg_jax.utils.errors import InputError
from rppg_jax.video.detectors import opencv_error_message, resolve_detector
from rppg_jax.video.framing import MESH_BOUNDS, Framing, framed, framing_of
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box, Resize, resize
from rppg_jax.video.source import Notify

_STORED_PX = 128  # Other ways to resize start from a crop as datasets store it.


def choose_detector(
    detector: str, crop: str = "face", margin: float | None = None, face: int | None = None
) -> str:
    """The detector that will run, once these settings are known to go together."""
    if face is not None and not (isinstance(face, Integral) and face >= 1):
        raise InputError("--face", f"counts from 1, the leftmost face; {face!r} is no such number")
    if framing_of(crop, margin).detect_every:
        if detector not in ("auto", "haar") or face is not None:
            cause = "always takes the Haar cascade's widest face; leave out --detector and --face"
            raise InputError(f"--crop {crop}", f"{cause}, or use --crop toolbox-tracked")
        return "haar"
    if detector == "none" and (crop != "face" or margin is not None or face not in (None, 1)):
        cause = "takes the whole frame; leave out --crop, --margin and --face"
        raise InputError("--detector none", cause)
    return resolve_detector(detector)


class Cutter:
    """Cuts each frame of one video. Without a face, it keeps the last box."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        detector: str,
        crop: str,
        margin: float | None,
        notify: Notify,
        resize: Resize = "area",
    ) -> None:
        self._shape, self._framing = shape, framing_of(crop, margin)
        if detector == "face-mesh":
            self._framing = _from_mesh(self._framing, crop)
        self._resize = resize
        self._box: Box | None = None
        self._quarter_turns = 0
        self._toolbox = None
        if self._framing.detect_every:
            try:
                from rppg_jax.video.cascade import ToolboxBox
            except ImportError as error:
                raise InputError("OpenCV", opencv_error_message(error)) from None
            self._toolbox = ToolboxBox(self._framing, notify)
        self.needs_tracker = detector != "none" and not self._toolbox

    def cut(
        self, picture: Picture, face: Box | None = None, quarter_turns: int = 0
    ) -> tuple[Box, Float32[np.ndarray, "height width channel"]]:
        """The box, and its pixels turned so that the face is upright."""
        if self._toolbox:
            self._box = self._toolbox(picture)
        elif face:
            self._box = framed(face, self._framing, picture.whole, quarter_turns)
            self._quarter_turns = quarter_turns
        box, (height, width, channels) = self._box or picture.whole, self._shape
        if self._quarter_turns % 2:
            height, width = width, height
        if self._resize == "area":
            pixels = picture.crop(box, height, width, channels)
        else:
            stored = picture.crop(box, _STORED_PX, _STORED_PX, channels)
            pixels = resize(stored, height, width, self._resize)
        return box, np.rot90(pixels, self._quarter_turns) if self._quarter_turns else pixels


def _from_mesh(framing: Framing, crop: str) -> Framing:
    """The framing in units of the face mesh's bounds, which are that detector's own crop."""
    if crop == "face":
        framing = replace(MESH_BOUNDS, margin=framing.margin)
    return replace(
        framing,
        width=framing.width / MESH_BOUNDS.width,
        height=framing.height / MESH_BOUNDS.height,
        down=(framing.down - MESH_BOUNDS.down) / MESH_BOUNDS.height,
    )
