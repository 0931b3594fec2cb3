"""Frames and their true times, streamed from a video file, an image folder or arrays."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path, require_file
from rppg_jax.video.container import SINGLE_IMAGE, open_file
from rppg_jax.video.images import IMAGE_CODECS, open_folder
from rppg_jax.video.picture import Picture, array_picture
from rppg_jax.video.source import Notify, Source, Stamped, VideoFacts
from rppg_jax.video.timing import rising_times, without_strays

VideoSource = str | Path | Iterable[np.ndarray]

UNTIMED = "has no frame rate or frame times of its own"
_FPS_RANGE = (0.1, 10_000)


class UntimedError(InputError):
    """The source has no timestamps, and the caller gave none."""


class Frame(NamedTuple):
    time_s: float
    picture: Picture


class Video:
    """An iterable of `Frame`, with increasing timestamps. Bad input is refused on construction.

    Args:
        source: A video file, a folder of images, or an iterable of RGB or grey arrays.
        fps: The frame rate, whatever the source says. Gaps in the numbers of images are kept.
        times_s: Each frame's time. These stay on the caller's clock; all others start at 0.
        name: What messages call the source; by default its path.
        notify: Takes each notice, such as that the file is cut off. They are also in `notices`.
    """

    def __init__(
        self,
        source: VideoSource,
        *,
        fps: float | None = None,
        times_s: ArrayLike | None = None,
        name: str | None = None,
        notify: Notify = notice,
    ) -> None:
        self.name = name or (str(source) if isinstance(source, str | Path) else "frames")
        self.notices: list[str] = []
        self._notify = notify
        if fps is not None and not _FPS_RANGE[0] <= fps <= _FPS_RANGE[1]:
            raise InputError("--fps", "must be from {} to {}, not {}".format(*_FPS_RANGE, fps))
        if fps is not None and times_s is not None:
            raise InputError(self.name, "has both a frame rate and frame times; give only one")
        self._fps = fps
        self._times_s = None if times_s is None else _checked_times(times_s, self.name)
        opened = _open(source, self.name)
        self.facts, self._read, self._time_notice = opened.facts, opened.read, opened.time_notice
        self._slots = opened.slots
        if self._times_s is not None:
            steps_s = np.diff(self._times_s)
            self._step_s = float(np.median(steps_s[steps_s > 0]))
        elif rate := fps or self.facts.declared_fps:
            self._step_s = 1 / rate
        else:
            raise UntimedError(self.name, f"{UNTIMED}; pass --fps (fps= in Python)")

    def __iter__(self) -> Iterator[Frame]:
        repaired, strays = itertools.count(), itertools.count()
        stamped = self._stamped()
        if self._fps is None and self._times_s is None:
            stamped = without_strays(stamped, strays.__next__)
            if self._time_notice:
                self.report(self._time_notice)
        start_s = None
        for time_s, picture in rising_times(stamped, self._step_s, repaired.__next__):
            if picture is None:
                continue
            if start_s is None:
                start_s = -time_s if self._times_s is None else float(self._times_s[0])
            yield Frame(start_s + time_s, picture)
        if count := next(strays):
            self.report(
                f"{count} frame(s) have a stray timestamp, and were put between their neighbours"
            )
        if count := next(repaired):
            guess = f"placed at up to {1 / self._step_s:.4g} fps"
            self.report(f"{count} frame(s) have a missing or repeated timestamp, and were {guess}")

    def report(self, message: str) -> None:
        """Give a notice about this video, once."""
        if message not in self.notices:
            self.notices.append(message)
            self._notify(f"{self.name}: {message}")

    def _stamped(self) -> Iterator[Stamped]:
        """Lost frames still use up their place among the times given by the caller."""
        given, count = self._times_s, 0
        if self._fps and self._slots and (missing := self._slots[-1] + 1 - len(self._slots)):
            self.report(f"its numbering skips {missing} frame(s); using the numbers as times")
        for count, (stamp_s, picture) in enumerate(self._read(self.report), 1):
            if given is not None:
                yield float(given[count - 1]) if count <= len(given) else None, picture
            elif self._fps:
                yield (self._slots[count - 1] if self._slots else count - 1) / self._fps, picture
            elif picture is not None:
                yield stamp_s, picture
        if given is not None and count != len(given):
            self.report(f"has {count} frames but {len(given)} frame times; matched from the start")


def _checked_times(times_s: ArrayLike, name: str) -> np.ndarray:
    times = np.asarray(times_s, np.float64)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        raise InputError(
            name, "its frame times must be two or more finite, increasing values in seconds"
        )
    return times


def _open(source: VideoSource, name: str) -> Source:
    if not isinstance(source, str | Path):
        return _open_arrays(source, name)
    path = local_path(source)
    if path.is_dir():
        return open_folder(path)
    if require_file(path).suffix.lower() in IMAGE_CODECS:
        raise InputError(path, SINGLE_IMAGE)
    return open_file(path)


def _open_arrays(arrays: Iterable[np.ndarray], name: str) -> Source:
    shape = tuple(getattr(arrays, "shape", (0, 0, 0, 0)))
    if len(shape) not in (3, 4) or shape[2:] == (3,):
        raise InputError(name, f"has shape {shape}; give (time, height, width, 3), or grey frames")
    rest = iter(arrays)
    head = next(rest, None)
    if head is None:
        raise InputError(name, "has no frames")
    first = array_picture(head, name)
    size = (first.width, first.height)

    def read(_: Notify) -> Iterator[Stamped]:
        yield None, first
        for array in rest if rest is arrays else itertools.islice(arrays, 1, None):
            picture = array_picture(array, name)
            if (picture.width, picture.height) != size:
                raise InputError(name, "its frames differ in size; give frames of one size")
            yield None, picture

    count = len(arrays) if isinstance(arrays, Sized) else None
    return Source(VideoFacts(int(size[0]), int(size[1]), None, count, "array", False), read)
