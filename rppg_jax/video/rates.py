"""A file's true frame rate, where that is not the one that FFmpeg reports."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Streams with no container. Unless the codec's own header has a rate, FFmpeg makes up 25 fps.
BARE_FORMATS = {"h264", "hevc", "m4v", "mpegvideo", "obu", "mjpeg", "mpjpeg"}
BARE_FORMATS |= {"jpeg_pipe", "png_pipe"}
# Of those, the ones whose frames carry times.
SELF_TIMED_FORMATS = {"m4v", "mpegvideo"}
_CLOCK_HZ = 1000  # A header's rate from here up is the tick of its clock, and not of its frames.
_HEADER_BYTES = 16_384
_CAPTURE_TAG = "com.android.capture.fps"
_PLAYBACK_FPS = (24, 25, 30, 50, 60)
_SAME_RATIO, _RETIMED_RATIO = 1.1, 1.5


class Speed(NamedTuple):
    """Real seconds for each second of a file's timestamps, and what to tell the user of that."""

    scale: float = 1.0
    notice: str | None = None


def header_fps(rate: float) -> float | None:
    """The frame rate in a bare stream's header, if it is one."""
    return rate if 0 < rate < _CLOCK_HZ else None


def rate_is_guessed(path: Path, format_name: str) -> bool:
    """Whether a container's header leaves the rate out, so that FFmpeg makes up 25 fps."""
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    if format_name == "yuv4mpegpipe":
        return not re.search(rb" F0*[1-9]\d*:0*[1-9]", head.partition(b"\n")[0])
    if format_name == "avi":
        # The stream's scale and rate, or failing those the file's microseconds a frame.
        stream = re.search(rb"strh.{4}vids.{16}(.{4})(.{4})", head, re.DOTALL)
        whole = re.search(rb"avih.{4}(.{4})", head, re.DOTALL)
        return bool(stream and whole and bytes(4) in stream.groups() and not any(whole[1]))
    return format_name == "ser"  # Its header has no place for one.


def capture_fps(tags: Mapping[str, str]) -> float | None:
    """The rate at which Android says that it captured the frames."""
    try:
        rate = float({key.lower(): value for key, value in tags.items()}[_CAPTURE_TAG])
    except (KeyError, ValueError):
        return None
    return rate if 0 < rate < math.inf else None


def recorded_speed(captured_fps: float, stamps_s: Sequence[float]) -> Speed:
    """Whether a file is slow motion or time-lapse, given the times of its first frames.

    Phones also tag ordinary video, whose true rate falls short of the tag in dim light. Its
    frames then come unevenly, and at no usual rate of playback.
    """
    steps_s = np.diff(np.unique(stamps_s))
    if not steps_s.size:
        return Speed()
    step_s = float(np.median(steps_s))
    usual_s = steps_s[abs(steps_s - step_s) <= step_s / 2]
    played_fps = float(1 / usual_s.mean()) if usual_s.size else 1 / step_s
    ratio = max(played_fps / captured_fps, captured_fps / played_fps)
    if ratio < _SAME_RATIO:
        return Speed()
    nominal = next((fps for fps in _PLAYBACK_FPS if abs(played_fps / fps - 1) < 0.02), None)
    facts = f"plays at {played_fps:.4g} fps, and is tagged as captured at {captured_fps:g} fps"
    if ratio < _RETIMED_RATIO or not (nominal or np.ptp(steps_s) < step_s / 1000):
        return Speed(1.0, f"{facts}; using its timestamps (--fps overrides)")
    scale = (nominal or played_fps) / captured_fps
    return Speed(scale, f"{facts}; using the capture rate (--fps overrides)")
