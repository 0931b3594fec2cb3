"""What to record, and where. Checked before any device is opened."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from rppg_jax.utils.errors import InputError, suggest

Format = Literal["ffv1", "png", "mjpg", "h264"]

CameraCodec = Literal["YUY2", "MJPG"]

_MAX_ID_LENGTH = 60
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Mode:
    """A camera's resolution, frame rate and codec, as requested or as delivered."""

    width: int = 640
    height: int = 480
    fps: float = 30.0
    codec: str = "YUY2"

    @property
    def size(self) -> str:
        """The resolution as text, such as `640x480`."""
        return f"{self.width}x{self.height}"

    @classmethod
    def parse(cls, size: str, fps: float, codec: str) -> "Mode":
        """Build a mode from a resolution such as `640x480`, a frame rate and a codec."""
        sides = re.fullmatch(r"([1-9]\d{1,3})\s*[xX*\u00d7]\s*([1-9]\d{1,3})", size.strip())
        if not sides:
            raise InputError("size", f"'{size}' is not a frame size; write it as 640x480")
        if not 1 <= fps <= 1000:
            raise InputError("fps", f"must be from 1 to 1000, not {fps:g}")
        _check_choice("camera codec", codec, get_args(CameraCodec))
        return cls(int(sides[1]), int(sides[2]), fps, codec)


@dataclass(frozen=True)
class Task:
    """The settings of one recording: its name, duration, camera mode and formats.

    Without `seconds` it runs until stopped. A pause of `rest_s` seconds follows it.
    """

    name: str
    seconds: float | None = None
    rest_s: float = 0.0
    instruction: str = ""
    mode: Mode = Mode()
    formats: tuple[str, ...] = ("ffv1",)

    def __post_init__(self) -> None:
        check_id("task", self.name)
        check_seconds("seconds", self.seconds)
        if not 0 <= self.rest_s < math.inf:
            raise InputError("rest", f"must be 0 seconds or more, not {self.rest_s:g}")
        for name in self.formats or ("",):
            _check_choice("format", name, get_args(Format))


def check_seconds(name: str, seconds: float | None) -> None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(name, f"must be a number above 0, not {seconds:g}")


def check_id(kind: str, name: str) -> str:
    """`name`, once it is known to be one plain folder's name on every system."""
    plain = all(c in "_-. " or unicodedata.category(c)[0] in "LMN" for c in name)
    if not (plain and name[:1].isalnum() and name[-1] not in ". ") or len(name) > _MAX_ID_LENGTH:
        hint = f"use up to {_MAX_ID_LENGTH} letters and digits, with _ - . or spaces between them"
        raise InputError(kind, f"{name!r} cannot name a folder; {hint}")
    if _WINDOWS_DEVICES.fullmatch(name):
        raise InputError(kind, f"{name!r} cannot name a folder on Windows; choose another")
    return name


def task_folder(root: Path, subject: str, task: str) -> Path:
    return root / check_id("subject", subject) / check_id("task", task)


def _check_choice(kind: str, name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise InputError(kind, f"'{name}' is not known; {suggest(name, known)}")
