"""A webcam through OpenCV, whose properties mean something else on each system."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2

from recorder.camera.base import Shot
from recorder.clock import Clock
from recorder.settings import Mode
from rppg_jax.console import notice
from rppg_jax.errors import InputError

LINUX_CAMERAS = Path("/sys/class/video4linux")
_PROBED_CAMERAS = 6
_RETRY_S = 2.0
_MIN_STEP_S = 1e-4  # Frames that waited in a buffer arrive together, but times must rise.
_LOCKING_S = 0.5  # New settings take some frames to show.
_MAX_BRIGHTNESS_RATIO = 1.5
_UNCOMPRESSED = {"YUY2", "UYVY", "NV12", "NV21", "YU12", "YV12", "I420", "RGB3", "BGR3", "GREY"}
_UNKNOWN = "unknown"


class Control(NamedTuple):
    """A camera's automatic adjustment: its OpenCV property, and the values for off and on."""

    name: str
    switch: int
    manual: int
    automatic: int


_WHITE_BALANCE = Control("white balance", cv2.CAP_PROP_AUTO_WB, 0, 1)
_CONTROLS = {
    cv2.CAP_V4L2: (Control("exposure", cv2.CAP_PROP_AUTO_EXPOSURE, 1, 3), _WHITE_BALANCE),
    cv2.CAP_DSHOW: (Control("exposure", cv2.CAP_PROP_AUTO_EXPOSURE, 0, 1), _WHITE_BALANCE),
}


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
        self._locked: list[tuple[Control, float]] = []
        with _quiet_opencv():
            self._capture = cv2.VideoCapture(number, self._backend)
            if self._capture.isOpened():
                self._ask(asked)
            ok, frame = self._capture.read()
        if not ok:
            self._capture.release()
            raise InputError(self._label, _why_not_opened(number))
        self._last = Shot(-1.0, frame)
        # Linux stamps a frame as it is captured, which no delay in this process can disturb.
        self._has_stamps = self._backend == cv2.CAP_V4L2 and 0 <= clock.now() - self._stamp_s() < 2
        fps = self._capture.get(cv2.CAP_PROP_FPS)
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
        before = self._last.bgr.mean() + 1
        for control in _CONTROLS.get(self._backend, ()):
            self._switch_off(control)
        until_s = self._clock.now() + _LOCKING_S
        while self._locked and self._clock.now() < until_s:
            self.read()
        # Some cameras fall back to a stored exposure, not to the one that they had found.
        ratio = (self._last.bgr.mean() + 1) / before
        if max(ratio, 1 / ratio) > _MAX_BRIGHTNESS_RATIO:
            self._unlock()
        self.details |= {control.name: "locked" for control, _ in self._locked}
        if free := [name for name, state in self.details.items() if state == "automatic"]:
            notice(f"{self._label}: cannot lock {' or '.join(free)}; keep the light steady")

    def read(self) -> Shot:
        deadline_s = self._clock.now() + _RETRY_S
        while True:
            ok, frame = self._capture.read()
            if ok and frame.shape == self._last.bgr.shape:
                self._last = Shot(self._frame_time_s(), frame)
                return self._last
            if self._clock.now() > deadline_s:
                raise InputError(self._label, "was unplugged or stopped working; check its cable")
            self._clock.sleep(0.01)

    def close(self) -> None:
        self._unlock()  # The camera would keep these settings for the next program.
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

    def _switch_off(self, control: Control) -> None:
        # DirectShow can set these switches but not read them: it answers -1.
        was = self._capture.get(control.switch)
        accepted = self._capture.set(control.switch, control.manual)
        if accepted and self._capture.get(control.switch) in (control.manual, -1):
            self._locked.append((control, control.automatic if was < 0 else was))

    def _unlock(self) -> None:
        for control, was in self._locked:
            self._capture.set(control.switch, was)
        self._locked = []


def shortfalls(asked: Mode, granted: Mode) -> Iterator[str]:
    """Warnings about what a camera did not grant."""
    if granted.codec == _UNKNOWN:
        yield "does not say whether it compresses its frames; compression weakens the pulse"
    elif granted.codec not in _UNCOMPRESSED:
        mend = "" if asked.codec == granted.codec else "; try a smaller --size or another USB port"
        yield f"compresses its frames ({granted.codec}), which weakens the pulse{mend}"
    if granted.size != asked.size:
        yield f"gives {granted.size}, not {asked.size}"
    if abs(granted.fps / asked.fps - 1) > 0.02:
        yield f"gives {granted.fps:.4g} fps, not {asked.fps:g}"


def _why_not_opened(number: int) -> str:
    node = Path(f"/dev/video{number}")
    if sys.platform == "linux" and node.exists() and not os.access(node, os.R_OK | os.W_OK):
        return f"no permission to open {node}; add yourself to the group video, and log in again"
    privacy = "" if sys.platform == "linux" else ", allow the camera in the privacy settings"
    mend = f"close other programs that use it{privacy}, or see rppg record --list"
    return f"not found, or in use; {mend}"
