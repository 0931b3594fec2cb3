"""The Viola-Jones cascade that comes inside OpenCV's wheel."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np

from rppg_jax.utils.errors import InputError
from rppg_jax.video.face_model import UPGRADE_OPENCV
from rppg_jax.video.framing import Framing, within
from rppg_jax.video.picture import Picture, View
from rppg_jax.video.resize import Box
from rppg_jax.video.source import Notify

_CASCADE = "haarcascade_frontalface_alt2.xml"
_TOOLBOX_CASCADE = "haarcascade_frontalface_default.xml"
_SCAN_FACE_PX = 24  # The smallest face sought is shrunk to this; the cascade's window is 20.
_NEAR_PX, _NEAR_SPAN = 80, 2.2  # The region searched around a box: its pixels, and box sides.
_NEAR_SIZES = (0.8, 1.55)  # The cascade's boxes sought there, in box sides.
_SCAN_VOTES, _NEAR_VOTES, _SURE_VOTES = 2, 4, 12
_TILTS_DEGREES = (0, 25, -25)  # The cascade knows upright faces only.
# From the cascade's box, which takes in the ears, to ours.
_SIDE, _SHIFT_DOWN = 0.845, 0.045


class Cascade:
    angles = (90, -90, 30, -30, 180, 60, -60, 120, -120, 150, -150)

    def __init__(self) -> None:
        self._cascade = _load(_CASCADE)

    def scan(self, picture: View, smallest_px: float) -> list[Box]:
        scale = smallest_px / _SCAN_FACE_PX
        rows, columns = (max(1, round(side / scale)) for side in (picture.height, picture.width))
        image = _grey(picture, Box(0, 0, columns * scale, rows * scale), rows, columns)
        found = self._cascade.detectMultiScale(image, 1.15, _SCAN_VOTES)
        return [
            Box.square(x * scale, y * scale, side * scale) for x, y, side in map(_framed, found)
        ]

    def near(self, picture: View, box: Box) -> list[Box]:
        region = Box.square(*box.centre, box.width * _NEAR_SPAN)
        scale = region.width / _NEAR_PX
        for turn, found, _ in self._tilted(picture, region):
            faces = []
            for x, y, side in map(_framed, found):
                x, y = (cv2.invertAffineTransform(turn) @ (x, y, 1)).tolist()
                faces.append(
                    Box.square(region.left + x * scale, region.top + y * scale, side * scale)
                )
            if faces:
                return faces
        return []

    def confidence(self, picture: View, box: Box) -> float:
        most = 0
        for _, _, votes in self._tilted(picture, Box.square(*box.centre, box.width * _NEAR_SPAN)):
            if (most := max([most, *votes])) >= _SURE_VOTES:
                return 1.0
        return most / _SURE_VOTES

    def _tilted(
        self, picture: View, region: Box
    ) -> Iterator[tuple[np.ndarray, Sequence["cv2.typing.Rect"], Sequence[int]]]:
        """For each tilt of the region: its matrix, the cascade's boxes, and their votes."""
        image = _grey(picture, region, _NEAR_PX, _NEAR_PX)
        least, most = ((round(size * _NEAR_PX / _NEAR_SPAN),) * 2 for size in _NEAR_SIZES)
        for tilt in _TILTS_DEGREES:
            turn = cv2.getRotationMatrix2D((_NEAR_PX / 2, _NEAR_PX / 2), tilt, 1)
            turned = cv2.warpAffine(image, turn, image.shape, borderMode=cv2.BORDER_REPLICATE)
            yield turn, *self._cascade.detectMultiScale2(turned, 1.07, _NEAR_VOTES, 0, least, most)


class ToolboxBox:
    """rPPG-Toolbox's box for each frame in turn: whole pixels, and never smoothed."""

    def __init__(self, framing: Framing, notify: Notify) -> None:
        self._cascade, self._framing, self._notify = _load(_TOOLBOX_CASCADE), framing, notify
        self._count, self._box = 0, Box(0, 0, 1, 1)

    def __call__(self, picture: Picture) -> Box:
        if self._count % (self._framing.detect_every or 1) == 0:
            self._box = self._detect(picture)
        self._count += 1
        return self._box

    def _detect(self, picture: Picture) -> Box:
        rgb = picture.crop(picture.whole, round(picture.height), round(picture.width))
        # The Toolbox hands RGB to a cascade that takes it for BGR.
        found = self._cascade.detectMultiScale(np.ascontiguousarray(rgb * 255 + 0.5, np.uint8))
        if not len(found):
            self._notify("where the Toolbox's cascade found no face, the whole frame is kept")
            return picture.whole
        left, top, side, _ = max(map(tuple, found), key=lambda box: (box[2], box))
        margin = self._framing.margin
        left, top = (int(edge - (margin - 1) / 2 * side) for edge in (left, top))
        box = Box(left, top, int(margin * side), int(margin * side))
        return within(box, picture.whole, self._framing.edges)


def _load(name: str) -> "cv2.CascadeClassifier":
    path = Path(cv2.__file__).parent / "data" / name
    if not path.is_file() or not hasattr(cv2, "CascadeClassifier"):
        raise InputError("OpenCV", f"this build has no face cascade; {UPGRADE_OPENCV}")
    return cv2.CascadeClassifier(str(path))


def _grey(picture: View, region: Box, rows: int, columns: int) -> np.ndarray:
    """Stretched to full brightness: the cascade skips windows of low contrast."""
    image = picture.crop(region, rows, columns, channels=1)[..., 0]
    return np.ascontiguousarray(image * (255 / max(float(image.max()), 0.1)), np.uint8)


def _framed(found: "cv2.typing.Rect") -> tuple[float, float, float]:
    """The centre and side of our box, from the cascade's."""
    left, top, side, _ = map(float, found)
    return left + side / 2, top + side * (0.5 + _SHIFT_DOWN), side * _SIDE
