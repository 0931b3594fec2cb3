"""A webcam through OpenCV, whose properties mean something else on each system."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from recorder.camera.base import Shot
from recorder.camera.controls import Colour, Control, Locks
from recorder.clock import Clock
from recorder.settings import Mode
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

__all__ = ["LINUX_CAMERAS", "Control", "Webcam", "list_cameras", "shortfalls"]

LINUX_CAMERAS = Path("/sys/class/video4linux")
_PROBED_CAMERAS = 6
_RETRY_S = 2.0
_MIN_STEP_S = 1e-4  # Frames that waited in a buffer arrive together, but times must rise.
_LOCKING_S = 0.5  # New settings take some frames to show.
_PACING_S = 1.0  # How long frames are counted, where the camera's word on its rate is no good.
_PACE_TOLERANCE = 0.06  # Arrival times are uneven, so a rate this near to the stated one is it.
_COLOUR_FRAMES = 5
_UNCOMPRESSED = {"YUY2", "UYVY", "NV12", "NV21", "YU12", "YV12", "I420", "RGB3", "BGR3", "GREY"}
_UNKNOWN = "unknown"


def _backend() -> int:
    # Windows' default, Media Foundation, hides which format the camera sends.
    backends = {"linux": cv2.CAP_V4L2, "win32": cv2.CAP_DSHOW, "darwin": cv2.CAP_AVFOUNDATION}
    return backends.get(sys.platform, cv2.CAP_ANY)


@contextlib.contextmanager
def _quiet_opencv() -> Iterator[None]:
    level = cv2.utils.logging.getLogLevel()
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        yield
    finally:
        cv2.utils.logging.setLogLevel(level)


def _linux_fact(number: int, name: str) -> str:
    with contextlib.suppress(OSError):
        return (LINUX_CAMERAS / f"video{number}" / name).read_text(errors="replace").strip()
    return ""


def list_cameras() -> list[tuple[str, str]]:
    """Each camera's number and name. Only on Linux is there a name, or a list to read."""
    if sys.platform == "linux":
        numbers = sorted(int(path.name[5:]) for path in LINUX_CAMERAS.glob("video[0-9]*"))
        # A camera's further nodes carry metadata, not pictures.
        return [(str(n), _linux_fact(n, "name")) for n in numbers if _linux_fact(n, "index") == "0"]
    found = []
    with _quiet_opencv():
        for number in range(_PROBED_CAMERAS):
            capture = cv2.VideoCapture(number, _backend())
            if capture.isOpened():
                found.append((str(number), f"camera {number}"))
            capture.release()
    return found


class Webcam:
    is_simulated = False
    settle_s = 2.0  # For automatic exposure to find its level.

    def __init__(self, number: int, asked: Mode, clock: Clock, lock: bool = True) -> None:
        self._label, self._clock, self._lock = f"camera {number}", clock, lock
        self.name = _linux_fact(number, "name") or self._label
        self._backend = _backend()
        with _quiet_opencv():
            self._capture = cv2.VideoCapture(number, self._backend)
            if self._capture.isOpened():
                self._ask(asked)
            ok, frame = self._capture.read()
        if not ok:
            self._capture.release()
            raise InputError(self._label, _why_not_opened(number))
        self._last = Shot(-1.0, frame)
        self._latest = deque([frame], maxlen=_COLOUR_FRAMES)
        self._locks = Locks(self._capture, self._backend)
        # Linux stamps a frame as it is captured, which no delay in this process can disturb.
        self._has_stamps = self._backend == cv2.CAP_V4L2 and 0 <= clock.now() - self._stamp_s() < 2
        fps = self._capture.get(cv2.CAP_PROP_FPS)
        if self._backend == cv2.CAP_DSHOW:  # It only repeats the rate that it was asked for.
            self.settle_s -= _LOCKING_S + _PACING_S  # It settles while it is measured.
            try:
                fps = self._measured_fps(fps if fps > 0 else asked.fps)
            except BaseException:
                self._capture.release()
                raise
        self.mode = Mode(
            frame.shape[1], frame.shape[0], fps if fps > 0 else asked.fps, self._codec()
        )
        self.details = {
            "frame times": "driver" if self._has_stamps else "arrival",
            "exposure": "automatic",
            "white balance": "automatic",
        }
        for warning in shortfalls(asked, self.mode):
            notice(f"{self._label}: {warning}")

    def begin(self) -> None:
        if not self._lock:
            return
        self._locks.lock(self._colour(), self._settled_colour)
        self.details |= dict.fromkeys(self._locks.names, "locked")
        if free := [name for name, state in self.details.items() if state == "automatic"]:
            notice(f"{self._label}: cannot lock {' or '.join(free)}; keep the light steady")

    def read(self) -> Shot:
        deadline_s = self._clock.now() + _RETRY_S
        while True:
            ok, frame = self._capture.read()
            if ok and frame.shape == self._last.bgr.shape:
                self._last = Shot(self._frame_time_s(), frame)
                self._latest.append(frame)
                return self._last
            if self._clock.now() > deadline_s:
                raise InputError(self._label, "was unplugged or stopped working; check its cable")
            self._clock.sleep(0.01)

    def close(self) -> None:
        self._locks.unlock()  # The camera would keep these settings for the next program.
        self._capture.release()

    def _ask(self, mode: Mode) -> None:
        codec = "YUYV" if mode.codec == "YUY2" and self._backend == cv2.CAP_V4L2 else mode.codec
        requests = [
            (cv2.CAP_PROP_FOURCC, int.from_bytes(codec.encode(), "little")),
            (cv2.CAP_PROP_FRAME_WIDTH, mode.width),
            (cv2.CAP_PROP_FRAME_HEIGHT, mode.height),
            (cv2.CAP_PROP_FPS, mode.fps),
        ]
        # On Linux the format limits the sizes and rates; DirectShow forgets it when they change.
        if self._backend == cv2.CAP_DSHOW:
            requests.append(requests.pop(0))
        for key, value in requests:
            self._capture.set(key, value)

    def _codec(self) -> str:
        code = int(self._capture.get(cv2.CAP_PROP_FOURCC)) & 0xFFFFFFFF
        letters = code.to_bytes(4, "little")
        return letters.decode().upper().replace("YUYV", "YUY2") if letters.isalnum() else _UNKNOWN

    def _frame_time_s(self) -> float:
        earliest_s = self._last.time_s + _MIN_STEP_S
        if self._has_stamps and (stamp_s := self._stamp_s()) >= earliest_s:
            return stamp_s
        return max(self._clock.now(), earliest_s)

    def _stamp_s(self) -> float:
        return self._clock.from_counter(self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000)

    def _times_s(self, seconds: float) -> list[float]:
        """Read frames for so long, and two at least."""
        until_s, times_s = self._clock.now() + seconds, [self.read().time_s]
        while self._clock.now() < until_s or len(times_s) < 2:
            times_s.append(self.read().time_s)
        return times_s

    def _measured_fps(self, stated: float) -> float:
        self._times_s(_LOCKING_S)  # The first frames come in a burst, or late.
        steps_s = np.diff(self._times_s(_PACING_S))
        # The mean, as arrivals fall on the system's ticks; but a stall is not the camera's pace.
        fps = float(1 / steps_s[steps_s < 1.9 * np.quantile(steps_s, 0.75)].mean())
        return stated if abs(fps / stated - 1) < _PACE_TOLERANCE else round(fps, 1)

    def _colour(self) -> Colour:
        return np.mean([cv2.mean(frame)[:3] for frame in self._latest], axis=0) + 1

    def _settled_colour(self) -> Colour:
        self._times_s(_LOCKING_S)
        return self._colour()


def shortfalls(asked: Mode, granted: Mode) -> Iterator[str]:
    """Warnings about what a camera did not grant."""
    if granted.codec == _UNKNOWN:
        yield "does not say whether it compresses its frames; compression weakens the pulse"
    elif granted.codec not in _UNCOMPRESSED:
        hint = "" if asked.codec == granted.codec else "; try a smaller --size or another USB port"
        yield f"compresses its frames ({granted.codec}), which weakens the pulse{hint}"
    if granted.size != asked.size:
        yield f"gives {granted.size}, not {asked.size}"
    if abs(granted.fps / asked.fps - 1) > 0.02:
        yield f"gives {granted.fps:.4g} fps, not {asked.fps:g}"


def _why_not_opened(number: int) -> str:
    node = Path(f"/dev/video{number}")
    if sys.platform == "linux" and node.exists() and not os.access(node, os.R_OK | os.W_OK):
        return f"no permission to open {node}; add yourself to the group video, and log in again"
    if sys.platform == "darwin":  # OpenCV asks for permission, and fails without awaiting it.
        first_use = "if macOS has just asked for permission, allow it and run the command again"
        others = "else allow the camera in the privacy settings, close other programs that use it"
        return f"not found, or in use; {first_use}; {others}, or see rppg record --list"
    privacy = "" if sys.platform == "linux" else ", allow the camera in the privacy settings"
    hint = f"close other programs that use it{privacy}, or see rppg record --list"
    return f"not found, or in use; {hint}"
