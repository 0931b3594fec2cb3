"""The preview's picture: the frame with its face box, over lines of text and a pulse trace."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from recorder.camera.base import Bgr
from rppg_jax.video.resize import Box

WIDTH_PX, FRAME_PX, PANEL_PX = 640, 480, 190
BACKGROUND, WHITE, GREY = (28, 24, 24), (240, 240, 240), (170, 170, 170)
GREEN, RED, AMBER = (120, 220, 80), (90, 90, 255), (60, 190, 255)
_MARGIN_PX, _TRACE_PX = 12, 70


@dataclass(frozen=True)
class View:
    """What to show. In `trace`, None or NaN is a gap."""

    headline: str
    detail: str = ""
    warning: str = ""
    trace: Sequence[float | None] = ()
    colour: tuple[int, int, int] = WHITE

    @property
    def line(self) -> str:
        return "  ".join(filter(None, (self.headline, self.warning, self.detail)))


def draw(view: View, bgr: Bgr, box: Box | None) -> Bgr:
    """A new picture of one size, whatever the frame's."""
    canvas = np.full((FRAME_PX + PANEL_PX, WIDTH_PX, 3), BACKGROUND, np.uint8)
    _draw_frame(canvas, bgr, box)
    _write(canvas, view.headline, FRAME_PX + 34, 26, view.colour)
    _write(canvas, view.detail, FRAME_PX + 64, 17, GREY)
    _write(canvas, view.warning, FRAME_PX + 92, 18, AMBER)
    _draw_trace(canvas, np.array(view.trace, float))
    return canvas


def _draw_frame(canvas: Bgr, bgr: Bgr, box: Box | None) -> None:
    scale = min(WIDTH_PX / bgr.shape[1], FRAME_PX / bgr.shape[0])
    width, height = (max(round(side * scale), 1) for side in bgr.shape[1::-1])
    shown = cv2.resize(bgr, (width, height))
    if box:
        cv2.rectangle(shown, [round(value * scale) for value in box], GREEN, 2)
    top, left = (FRAME_PX - height) // 2, (WIDTH_PX - width) // 2
    canvas[top : top + height, left : left + width] = shown


@functools.cache
def _font() -> "cv2.FontFace":
    return cv2.FontFace("sans")


def _write(canvas: Bgr, text: str, baseline: int, size: int, colour: tuple[int, ...]) -> None:
    """One line, in smaller letters if it would not fit."""
    if text and not hasattr(cv2, "FontFace"):  # OpenCV 4 has only a line font, for ASCII.
        text, font = text.encode("ascii", "replace").decode(), cv2.FONT_HERSHEY_SIMPLEX
        width = cv2.getTextSize(text, font, 1, 1)[0][0]
        scale = min(size / 30, (WIDTH_PX - 2 * _MARGIN_PX) / max(width, 1))
        cv2.putText(canvas, text, (_MARGIN_PX, baseline), font, scale, colour)
    elif text:
        width = cv2.getTextSize((0, 0), text, (0, 0), _font(), size)[2]
        size = max(min(size, size * (WIDTH_PX - 2 * _MARGIN_PX) // max(width, 1)), 10)
        cv2.putText(canvas, text, (_MARGIN_PX, baseline), colour, _font(), size)


def _draw_trace(canvas: Bgr, values: np.ndarray) -> None:
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return
    heights = (values - values[known].min()) / (np.ptp(values[known]) or 1) * _TRACE_PX
    across = np.linspace(_MARGIN_PX, WIDTH_PX - _MARGIN_PX, len(values))
    points = np.column_stack([across, len(canvas) - _MARGIN_PX - heights])
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    lines = [points[run].round().astype(np.int32) for run in runs]
    cv2.polylines(canvas, lines, False, RED, 2, cv2.LINE_AA)
