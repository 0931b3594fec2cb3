"""One frame in its source's own colour planes, so that only what is cropped gets converted."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float32, Real

from rppg_jax.utils.errors import InputError
from rppg_jax.video.resize import Box, area_crop

MAX_FRAME_PIXELS = 8192 * 8192  # Twice 8K.
TOO_LARGE = "its frames are larger than the limit of 8192 x 8192 pixels; scale it down"
_MAX_CROP_PX = 2048
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Float frames may overshoot 0..1 a little, by noise or resampling; 0..255 is a mistake.
_FLOAT_LIMIT = 2.0


class View(Protocol):
    """What a detector sees: a `Picture`, perhaps turned."""

    @property
    def width(self) -> float: ...

    @property
    def height(self) -> float: ...

    @property
    def whole(self) -> Box: ...

    def crop(
        self, box: Box, height: int, width: int, channels: int = 3
    ) -> Float32[np.ndarray, "height width channel"]: ...


@dataclass(frozen=True)
class Picture:
    """An upright frame of `width` x `height` square pixels. Each plane covers all of it.

    With the planes' channels side by side in 0..1, RGB is `to_rgb @ channels + offset`.
    """

    planes: tuple[Real[np.ndarray, "_rows _columns _channel"], ...]
    width: float
    height: float
    to_rgb: Float32[np.ndarray, "3 channel"]
    offset: Float32[np.ndarray, "3"]

    @property
    def whole(self) -> Box:
        return Box(0, 0, self.width, self.height)

    @property
    def nbytes(self) -> int:
        return sum(plane.nbytes for plane in self.planes)

    def crop(
        self, box: Box, height: int, width: int, channels: int = 3
    ) -> Float32[np.ndarray, "height width channel"]:
        """The area average of `box` in 0..1: RGB, or for one channel the brightness.

        Colour is converted last and in floating point, so nothing is rounded or dithered.
        """
        layers = []
        for plane in self.planes:
            x, y = plane.shape[1] / self.width, plane.shape[0] / self.height
            scaled = Box(box.left * x, box.top * y, box.width * x, box.height * y)
            layers.append(area_crop(plane, scaled, height, width).transpose(1, 2, 0))
        # (width, channel, height) is how the crops lie in memory, so nothing needs reordering.
        stacked = layers[0] if len(layers) == 1 else np.concatenate(layers, axis=1)
        matrix, offset = self.to_rgb, self.offset[:, None]
        if channels == 1:
            matrix, offset = _LUMA[None] @ matrix, _LUMA[None] @ offset
        colours = matrix @ stacked
        colours += offset
        return colours.clip(0, 1, out=colours).transpose(2, 0, 1)


def array_picture(frame: np.ndarray, source: object) -> Picture:
    """A copy of an RGB or grey array: uint8, uint16, or float in 0..1."""
    frame = np.asarray(frame)
    pixels = frame[..., None] if frame.ndim == 2 else frame
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3) or not pixels.size:
        raise InputError(source, f"a frame has shape {frame.shape}; give (height, width, 3 or 1)")
    rows, columns, channels = pixels.shape
    if rows * columns > MAX_FRAME_PIXELS:
        raise InputError(source, TOO_LARGE)
    is_float = pixels.dtype.kind == "f"
    if not (np.abs(pixels).max() <= _FLOAT_LIMIT if is_float else pixels.dtype.char in "BH"):
        raise InputError(source, f"its {frame.dtype} frames must be uint8, uint16 or float in 0..1")
    # A copy, because cameras and readers fill the same buffer again.
    plane = np.array(pixels, np.float32 if is_float else pixels.dtype, order="C")
    to_rgb = np.eye(3, dtype=np.float32) if channels == 3 else np.ones((3, 1), np.float32)
    return Picture((plane,), columns, rows, to_rgb, np.zeros(3, np.float32))


def check_crop_shape(height: int, width: int, channels: int) -> tuple[int, int, int]:
    """The shape, once it is known to be one that `Picture.crop` can give."""
    if not (1 <= height <= _MAX_CROP_PX and 1 <= width <= _MAX_CROP_PX):
        raise InputError("crop size", f"must be 1 to {_MAX_CROP_PX} pixels, not {width} x {height}")
    if channels not in (1, 3):
        raise InputError("channels", f"must be 3 (RGB) or 1 (grey or NIR), not {channels}")
    return height, width, channels
