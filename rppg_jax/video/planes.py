"""From a decoded FFmpeg frame to a `Picture`: its planes, colour matrix and orientation."""

import functools
import re
from typing import NamedTuple

import numpy as np

from rppg_jax.video.libav import av
from rppg_jax.video.picture import Picture

# Formats whose memory is used as it is, and the order of their channels.
_PACKED = {"rgb24": "rgb", "bgr24": "bgr", "rgb0": "rgb-", "bgr0": "bgr-"}
_PACKED |= {"rgba": "rgb-", "bgra": "bgr-", "rgb48le": "rgb"}
_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)((9|10|12|14|16)le)?")
# Formats that a planar one holds without loss.
_UNPACKED = {"yuyv422": "yuv422p", "uyvy422": "yuv422p", "nv12": "yuv420p", "nv21": "yuv420p"}
# Red's and blue's share of luma, by FFmpeg's colour space number. Untagged video is taken as
# BT.601, as FFmpeg and OpenCV take it.
_BT601 = (0.299, 0.114)
_LUMA_SHARES = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
_LIMITED_RANGE, _FULL_RANGE = 1, 2


class Display(NamedTuple):
    """How stored frames are shown: their upright size in square pixels, and how to turn them."""

    width: float
    height: float
    transpose: bool
    flip_x: bool
    flip_y: bool


def display_of(frame: av.VideoFrame, pixel_aspect: float = 1.0) -> Display:
    a, b, c, d = 1, 0, 0, 1  # The display matrix shows (x, y) at (a x + c y, b x + d y).
    if matrix := frame.side_data.get("DISPLAYMATRIX"):
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    width = frame.width * pixel_aspect
    if abs(b) > abs(a):
        return Display(frame.height, width, True, c < 0, b < 0)
    return Display(width, frame.height, False, a < 0, d < 0)


def frame_picture(frame: av.VideoFrame, display: Display) -> Picture:
    """The frame as a `Picture`; in the usual formats no pixel is copied."""
    frame = _readable(frame)
    name, bits = frame.format.name, frame.format.components[0].bits
    if name in _PACKED:
        order, count, depth = _PACKED[name], 1, len(_PACKED[name])
    else:
        order = {"yuv": "yuv", "gbr": "gbr", "gra": "y"}[name[:3]]
        count, depth = len(order), 1
    dtype = np.dtype(np.uint8 if bits <= 8 else "<u2")
    planes = tuple(_upright(_view(plane, dtype, depth), display) for plane in frame.planes[:count])
    if order == "yuv":
        limited = frame.color_range != _FULL_RANGE and not name.startswith("yuvj")
    else:
        limited = order == "y" and frame.color_range == _LIMITED_RANGE
    colour = _colour_matrix(order, bits, limited, frame.colorspace)
    return Picture(planes, display.width, display.height, *colour)


def _readable(frame: av.VideoFrame) -> av.VideoFrame:
    form = frame.format
    bottom_up = frame.planes[0].line_size < 0  # Uncompressed AVI; it has no plain buffer.
    if not bottom_up and (form.name in _PACKED or _PLANAR.fullmatch(form.name)):
        return frame
    if form.is_rgb or form.has_palette or len(form.components) < 3:
        deep = form.components[0].bits > 8
        return frame.reformat(format="rgb48le" if deep else "gbrp")
    return frame.reformat(format=_UNPACKED.get(form.name, "yuv444p16le"))


def _view(plane: av.video.plane.VideoPlane, dtype: np.dtype, depth: int) -> np.ndarray:
    strides = (plane.line_size, depth * dtype.itemsize, dtype.itemsize)
    return np.ndarray((plane.height, plane.width, depth), dtype, memoryview(plane), 0, strides)


def _upright(plane: np.ndarray, display: Display) -> np.ndarray:
    turned = plane.swapaxes(0, 1) if display.transpose else plane
    return turned[:: -1 if display.flip_y else 1, :: -1 if display.flip_x else 1]


@functools.cache
def _colour_matrix(
    order: str, bits: int, limited: bool, colour_space: int
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset that take stored channels, over their dtype's maximum, to RGB."""
    level = 2.0 ** (bits - 8)
    is_chroma = np.array([channel in "uv" for channel in order])
    zero = np.where(is_chroma, 128, 16 if limited else 0) * level
    span = np.where(is_chroma, 224, 219) * level if limited else np.full(len(order), 2**bits - 1)
    if order[0] == "y":
        red, blue = _LUMA_SHARES.get(colour_space, _BT601)
        luma = np.array([red, 1 - red - blue, blue])
        u, v = ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)
        mix = np.linalg.inv([luma, u, v])[:, : len(order)]
    else:
        mix = np.array([[channel == colour for channel in order] for colour in "rgb"], float)
    dtype_max = 255 if bits <= 8 else 65535
    return (mix * dtype_max / span).astype(np.float32), (mix @ (-zero / span)).astype(np.float32)
