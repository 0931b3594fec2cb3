"""What a reader is. It describes recordings; `prepare` aligns, crops and writes them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Entry", "Frames", "Reader", "Reference", "Take"]


@dataclass(frozen=True)
class Entry:
    """A recording that `Reader.find` has located but not yet opened.

    It is sent to a worker process, so it may contain only plain values.

    Attributes:
        name: The recording's name in the dataset file.
        subject: The subject's ID.
        path: Its folder, or its main file.
        attributes: `split` or `fold` if there is an official one, and any recording conditions.
        details: Whatever else `Reader.read` needs; not stored.
    """

    name: str
    subject: str
    path: Path
    attributes: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Frames:
    """The source and timing of a recording's video frames.

    By default the video's own timestamps are used, starting at 0.

    Attributes:
        source: A video file, a folder of images, or a generator of RGB or grey arrays.
        times_s: Each frame's time in seconds, on the reference's clock.
        fps: The true frame rate, for evenly spaced frames that start at 0.
        duration_s: Spread the frames evenly over this many seconds from 0; `fps` is then the
            expected frame rate.
    """

    source: str | Path | Iterable[np.ndarray]
    times_s: ArrayLike | None = None
    fps: float | None = None
    duration_s: float | None = None


@dataclass(frozen=True)
class Reference:
    """The ground truth pulse waveform as recorded: systole upward, NaN where invalid."""

    times_s: ArrayLike
    values: ArrayLike

    @classmethod
    def at_rate(cls, values: ArrayLike, hz: float, start_s: float = 0.0) -> "Reference":
        """Build a reference from values sampled at `hz`, the first at `start_s`."""
        return cls(start_s + np.arange(np.size(values)) / hz, np.ravel(values))


@dataclass(frozen=True)
class Take:
    """One recording's video and reference on a common clock, as `Reader.read` returns it.

    Attributes:
        nir: A second, near-infrared camera.
        attributes: Attributes that are known only once the recording's files are read.
        notices: Warnings to print and to store in the dataset file.
    """

    video: Frames
    reference: Reference | None
    nir: Frames | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[str] = ()


@dataclass(frozen=True)
class Reader:
    """A dataset reader: how to find and read the recordings of one folder layout.

    Attributes:
        find: Lists the recordings under a root. If it fails, nothing is prepared.
        read: Returns the `Take` for one entry. If it fails, that recording is skipped.
        looks_for: A short description of the layout, for the error when nothing is found.
        cohort: A name for this group of subjects, or a function of the root and its entries that
            returns one.
        max_workers: A cap on the default number of workers, where each needs much memory.
    """

    find: Callable[[Path], Iterable[Entry]]
    read: Callable[[Entry], Take]
    looks_for: str = "recordings"
    cohort: str | Callable[[Path, Sequence[Entry]], str] | None = None
    max_workers: int | None = None
