"""A frame as seen with one's head on one side, for detectors that know upright faces only."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float32

from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box


@dataclass(frozen=True)
class Rotated:
    """A `View` of the picture in which a face that tilts `degrees` clockwise is upright."""

    picture: Picture
    degrees: float

    @property
    def width(self) -> float:
        return self._bounds(self.picture.width, self.picture.height)[0]

    @property
    def height(self) -> float:
        return self._bounds(self.picture.width, self.picture.height)[1]

    @property
    def whole(self) -> Box:
        return Box(0, 0, self.width, self.height)

    def to_picture(self, box: Box) -> Box:
        """A box of this view, moved to its place in the picture. It keeps its size."""
        return _moved(box, self.whole, self._rotation, self.picture.whole)

    def from_picture(self, box: Box) -> Box:
        return _moved(box, self.picture.whole, self._rotation.T, self.whole)

    def crop(
        self, box: Box, height: int, width: int, channels: int = 3
    ) -> Float32[np.ndarray, "height width channel"]:
        """Interpolated, so for finding a face and not for reading its pulse. Pixels are square."""
        import cv2

        scale = box.width / width
        columns, rows = (math.ceil(side - 1e-6) for side in self._bounds(width, height))
        x, y = self.to_picture(box).centre
        around = Box(x - columns * scale / 2, y - rows * scale / 2, columns * scale, rows * scale)
        pixels = np.ascontiguousarray(self.picture.crop(around, rows, columns, channels))
        shift = (np.array([columns, rows]) - 1) / 2 - self._rotation @ [width - 1, height - 1] / 2
        turned = cv2.warpAffine(
            pixels,
            np.column_stack([self._rotation, shift]),
            (width, height),
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )
        return turned.reshape(height, width, channels)

    @property
    def _rotation(self) -> np.ndarray:
        cos, sin = math.cos(math.radians(self.degrees)), math.sin(math.radians(self.degrees))
        return np.array([[cos, -sin], [sin, cos]])

    def _bounds(self, width: float, height: float) -> list[float]:
        return (abs(self._rotation) @ [width, height]).tolist()


def _moved(box: Box, old: Box, rotation: np.ndarray, new: Box) -> Box:
    x, y = (rotation @ np.subtract(box.centre, old.centre) + new.centre).tolist()
    return Box(x - box.width / 2, y - box.height / 2, box.width, box.height)
