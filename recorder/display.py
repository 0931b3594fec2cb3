"""Where progress shows: a window, or a status line where there is no display."""

import contextlib
import ctypes
import math
import os
import shutil
import subprocess
import sys

import cv2

from recorder.camera.base import Bgr
from recorder.clock import Clock
from rppg_jax.utils.console import notice
from rppg_jax.video.libav import breaks_opencv_windows

REFRESH_S = 1 / 15
QUIT, SKIP = "quit", "skip"
_KEYS = {ord("q"): QUIT, ord("Q"): QUIT, 27: QUIT, ord(" "): SKIP}
_TERMINAL_EVERY_S, _LOG_EVERY_S = 0.25, 5.0


def open_window(title: str) -> "Window | None":
    """A window, if one can be shown."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        return None
    if breaks_opencv_windows():
        notice("No window can be opened once av is imported before cv2; import cv2 first.")
        return None
    # Qt aborts the whole process if it cannot reach the display, so another process tries first.
    # It leaves at once: how Qt shuts down says nothing about the display.
    trial = [sys.executable, "-P", "-c", "import cv2, os; cv2.namedWindow('rppg'); os._exit(0)"]
    try:
        subprocess.run(trial, capture_output=True, timeout=60, check=True)
    except (subprocess.SubprocessError, OSError):
        notice("No window can be opened on this display; continuing without one.")
        return None
    return Window(title)


def _prefer_system_x11_xcb() -> None:
    """OpenCV's Linux wheel pairs its own, older libX11-xcb with the system's libX11.

    Their structs differ, so Qt fails to claim the event queue. On a busy machine Xlib then takes
    the event that says the window is mapped, and Qt never paints it.
    """
    with contextlib.suppress(OSError):
        ctypes.CDLL("libX11-xcb.so.1", ctypes.RTLD_GLOBAL)


class Window:
    """Only for the main thread, as macOS demands."""

    def __init__(self, title: str) -> None:
        self._title, self._was_visible = title, False
        _prefer_system_x11_xcb()
        cv2.namedWindow(title, cv2.WINDOW_AUTOSIZE | cv2.WINDOW_GUI_NORMAL)

    def show(self, picture: Bgr) -> str | None:
        """What the user asks for, if anything. Closing the window is `QUIT`."""
        if self._was_visible and not self._is_visible():
            return QUIT
        cv2.imshow(self._title, picture)
        self._was_visible = self._is_visible()  # Some systems never tell.
        return _KEYS.get(cv2.waitKey(1) & 0xFF)

    def close(self) -> None:
        with contextlib.suppress(cv2.error):
            cv2.destroyWindow(self._title)
            cv2.waitKey(1)

    def _is_visible(self) -> bool:
        with contextlib.suppress(cv2.error):
            return cv2.getWindowProperty(self._title, cv2.WND_PROP_VISIBLE) >= 1
        return False


class StatusLine:
    """Redrawn in place on a terminal; in a log, a new line now and then."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._shown_s = clock, -math.inf
        self._on_terminal = sys.stderr.isatty()

    def show(self, line: str) -> None:
        every_s = _TERMINAL_EVERY_S if self._on_terminal else _LOG_EVERY_S
        if self._clock.now() - self._shown_s >= every_s:
            self._shown_s = self._clock.now()
            self._print(line)

    def clear(self) -> None:
        self._shown_s = -math.inf
        if self._on_terminal:
            self._print("")

    def _print(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        text = f"{line:<{width}.{width}}\r" if self._on_terminal else f"{line}\n"
        with contextlib.suppress(OSError):  # A closed terminal must not cost the recording.
            print(text, end="", file=sys.stderr, flush=True)
