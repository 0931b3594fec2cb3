"""The Viola-Jones cascade that comes inside OpenCV's wheel."""

from pathlib import Path

import cv2
import numpy as np

from rppg_jax.errors import InputError
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box

_CASCADE = "haarcascade_frontalface_alt2.xml"
_SCAN_FACE_PX = 24  # The smallest face sought is shrunk to this; the cascade's window is 20.
_NEAR_PX, _NEAR_SPAN = 80, 2.2  # The region searched around a box: its pixels, and box sides.
_NEAR_SIZES = (0.8, 1.55)  # The cascade's boxes sought there, in box sides.
_SCAN_VOTES, _NEAR_VOTES = 2, 4
_TILTS_DEGREES = (0, 25, -25)  # The cascade knows upright faces only.
# From the cascade's box, which takes in the ears, to ours.
_SIDE, _SHIFT_DOWN = 0.845, 0.045


class Cascade:
    def __init__(self) -> None:
        path = Path(cv2.__file__).parent / "data" / _CASCADE
        if not path.is_file() or not hasattr(cv2, "CascadeClassifier"):
            mend = "install opencv-contrib-python alone, or run rppg fetch-detector"
            raise InputError("OpenCV", f"this build has no face cascade; {mend}")
        self._cascade = cv2.CascadeClassifier(str(path))

    def scan(self, picture: Picture, smallest_px: float) -> list[Box]:
        scale = smallest_px / _SCAN_FACE_PX
        rows, columns = (max(1, round(side / scale)) for side in (picture.height, picture.width))
        image = _grey(picture, Box(0, 0, columns * scale, rows * scale), rows, columns)
        found = self._cascade.detectMultiScale(image, 1.15, _SCAN_VOTES)
        return [
            Box.square(x * scale, y * scale, side * scale) for x, y, side in map(_framed, found)
        ]

    def near(self, picture: Picture, box: Box) -> list[Box]:
        region = Box.square(*box.centre, box.width * _NEAR_SPAN)
        image = _grey(picture, region, _NEAR_PX, _NEAR_PX)
        scale = region.width / _NEAR_PX
        least, most = ((round(size * box.width / scale),) * 2 for size in _NEAR_SIZES)
        for tilt in _TILTS_DEGREES:
            turn = cv2.getRotationMatrix2D((_NEAR_PX / 2, _NEAR_PX / 2), tilt, 1)
            turned = cv2.warpAffine(image, turn, image.shape, borderMode=cv2.BORDER_REPLICATE)
            found = self._cascade.detectMultiScale(turned, 1.07, _NEAR_VOTES, 0, least, most)
            faces = []
            for x, y, side in map(_framed, found):
                x, y = (cv2.invertAffineTransform(turn) @ (x, y, 1)).tolist()
                faces.append(
                    Box.square(region.left + x * scale, region.top + y * scale, side * scale)
                )
            if faces:
                return faces
        return []


def _grey(picture: Picture, region: Box, rows: int, columns: int) -> np.ndarray:
    """Stretched to full brightness: the cascade skips windows of low contrast."""
    image = picture.crop(region, rows, columns, channels=1)[..., 0]
    return np.ascontiguousarray(image * (255 / max(float(image.max()), 0.1)), np.uint8)


def _framed(found: "cv2.typing.Rect") -> tuple[float, float, float]:
    """The centre and side of our box, from the cascade's."""
    left, top, side, _ = map(float, found)
    return left + side / 2, top + side * (0.5 + _SHIFT_DOWN), side * _SIDE
