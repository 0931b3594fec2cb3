"""Resizing in floating point: the pulse is smaller than one grey level. NumPy only."""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float32, Int, Real

Resize = Literal["area", "cubic"]

_CUBIC_SHARPNESS = -0.75  # OpenCV's and PyTorch's.
# Long clips are resized a few frames at a time, so that no float copy of the whole is made.
_CHUNK_VALUES = 1 << 19


class Box(NamedTuple):
    """A rectangle in pixels, not rounded. Pixel (row, column) covers column..column + 1 in x."""

    left: float
    top: float
    width: float
    height: float

    @classmethod
    def square(cls, x: float, y: float, side: float) -> "Box":
        """The square with its centre at (x, y)."""
        return cls(x - side / 2, y - side / 2, side, side)

    @property
    def centre(self) -> tuple[float, float]:
        return self.left + self.width / 2, self.top + self.height / 2


def area_resize(
    frames: Real[np.ndarray, "*batch rows columns channel"], height: int, width: int
) -> Float32[np.ndarray, "*batch height width channel"]:
    """Frames (uint8, or float in 0..1) at a new size, in 0..1: each pixel is its area's mean."""
    return resize(frames, height, width, "area")


def resize(
    frames: Real[np.ndarray, "*batch rows columns channel"],
    height: int,
    width: int,
    method: Resize = "area",
) -> Float32[np.ndarray, "*batch height width channel"]:
    """Frames (uint8, or float in 0..1) at a new size, in 0..1.

    `cubic` is OpenCV's `INTER_CUBIC`, cut to 0..1. It reads 4x4 pixels for each new one, so it
    keeps more noise than `area`; it is here because PhysBench trains some models on it.
    """
    if method not in ("area", "cubic"):
        raise ValueError(f"method must be area or cubic, not {method!r}")
    frames = np.asarray(frames)
    *batch, rows, columns, channels = frames.shape
    full_scale = _full_scale(frames)
    flat = frames.reshape(-1, rows, columns, channels)
    resized = np.empty((len(flat), height, width, channels), np.float32)
    step = max(1, _CHUNK_VALUES // (rows * columns * channels))
    for start in range(0, len(flat), step):
        chunk = flat[start : start + step]
        if (rows, columns) != (height, width) and method == "cubic":
            chunk = _cubic(chunk, height, width).clip(0, full_scale)
        elif (rows, columns) != (height, width):
            chunk = _average_box(chunk, Box(0, 0, columns, rows), height, width)
        np.divide(chunk, full_scale, out=resized[start : start + step])
    if (rows, columns) != (height, width):
        _bounded(resized, frames)
    return resized.reshape(*batch, height, width, channels)


def area_crop(
    frames: Real[np.ndarray, "*batch rows columns channel"], box: Box, height: int, width: int
) -> Float32[np.ndarray, "*batch height width channel"]:
    """`area_resize` of what lies in `box`. Beyond the frame, its edge pixels continue.

    The box is not rounded to whole pixels: those steps would be noise in the pulse band.
    """
    return _bounded(_average_box(frames, box, height, width) / _full_scale(frames), frames)


def _full_scale(frames: np.ndarray) -> np.float32:
    if frames.dtype.kind == "u":
        return np.float32(np.iinfo(frames.dtype).max)
    if frames.dtype.kind != "f":
        raise ValueError(f"frames must be uint8, or float in 0..1, not {frames.dtype}")
    return np.float32(1)


def _bounded(result: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Rounding can lift the mean of white pixels just above 1."""
    return np.minimum(result, 1, out=result) if frames.dtype.kind == "u" else result


def _cubic(frames: np.ndarray, height: int, width: int) -> np.ndarray:
    count, rows, _, channels = frames.shape
    short = _cubic_rows(frames.reshape(count, rows, -1), height)
    turned = np.ascontiguousarray(short.swapaxes(1, 2)).reshape(count, -1, channels * height)
    return _cubic_rows(turned, width).reshape(count, width, channels, height).transpose(0, 3, 1, 2)


def _cubic_rows(
    values: Real[np.ndarray, "batch rows length"], count: int
) -> Float32[np.ndarray, "batch count length"]:
    centres = ((np.arange(count) + 0.5) * values.shape[1] / count - 0.5)[:, None]
    sources = np.floor(centres) + np.arange(-1, 3)
    x, a = np.abs(sources - centres), _CUBIC_SHARPNESS
    weights = np.where(x <= 1, ((a + 2) * x - a - 3) * x**2 + 1, a * (x - 1) * (x - 2) ** 2)
    return _weighted_rows(values, sources.astype(np.intp), weights.astype(np.float32))


def _weighted_rows(
    values: Real[np.ndarray, "*batch rows length"],
    sources: Int[np.ndarray, "count source"],
    weights: Float32[np.ndarray, "count source"],
) -> Float32[np.ndarray, "*batch count length"]:
    taken = values.take(sources, axis=-2, mode="clip").astype(np.float32, copy=False)
    return (weights[:, None, :] @ taken)[..., 0, :]


def _average_box(frames: np.ndarray, box: Box, height: int, width: int) -> np.ndarray:
    *batch, rows, columns, channels = frames.shape
    down, across = _touched(box.top, box.height, rows), _touched(box.left, box.width, columns)
    part = frames[..., down, across, :]
    short = _average_rows(
        part.reshape(*part.shape[:-2], -1), box.top - down.start, box.height, height
    )
    # Transposed, the columns become rows, which are long and contiguous and so quick to sum.
    turned = np.ascontiguousarray(short.swapaxes(-1, -2)).reshape(*batch, -1, channels * height)
    small = _average_rows(turned, box.left - across.start, box.width, width)
    return small.reshape(*batch, width, channels, height).swapaxes(-1, -2).swapaxes(-2, -3)


def _touched(start: float, span: float, length: int) -> slice:
    """The pixels that a span touches, or else the one nearest to it."""
    first = min(max(math.floor(start), 0), length - 1)
    return slice(first, min(max(math.ceil(start + span), first + 1), length))


def _average_rows(
    values: Real[np.ndarray, "*batch rows length"], start: float, span: float, count: int
) -> Float32[np.ndarray, "*batch count length"]:
    *batch, rows, length = values.shape
    if start == 0 and span == rows and rows % count == 0:
        factor = rows // count
        exact = np.uint16 if values.dtype == np.uint8 and factor <= 256 else np.float32
        sums = values.reshape(*batch, count, factor, length).sum(axis=-2, dtype=exact)
        return sums / np.float32(factor)
    return _weighted_rows(values, *_overlaps(start, span, count))


@functools.lru_cache(maxsize=16)  # A still box asks for the same ones in every frame.
def _overlaps(
    start: float, span: float, count: int
) -> tuple[Int[np.ndarray, "count source"], Float32[np.ndarray, "count source"]]:
    """The pixels under each of `count` equal cells, and each pixel's share of its cell."""
    step = span / count
    begins = (start + step * np.arange(count))[:, None]
    edges = np.floor(begins) + np.arange(math.ceil(step) + 2)
    covered = np.minimum(np.maximum(edges - begins, 0), step) / step
    return edges[:, :-1].astype(np.intp), (covered[:, 1:] - covered[:, :-1]).astype(np.float32)
