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
    """A recording that was found, and not yet opened. Plain values only: it goes to a worker.

    Attributes:
        name: What the dataset file calls it.
        subject: Who it shows.
        path: Its folder, or its main file.
        attributes: `split` or `fold` if there is an official one, and what describes the scene.
        details: Whatever else `Reader.read` needs; not stored.
    """

    name: str
    subject: str
    path: Path
    attributes: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Frames:
    """Where the frames are, and when they were taken; by default at the video's own times, from 0.

    Attributes:
        source: A video file, a folder of images, or a generator of RGB or grey arrays.
        times_s: Each frame's time, on the reference's clock.
        fps: The true rate of evenly spaced frames that start at 0.
        duration_s: The frames fill this time evenly from 0; `fps` is then the rate to expect.
    """

    source: str | Path | Iterable[np.ndarray]
    times_s: ArrayLike | None = None
    fps: float | None = None
    duration_s: float | None = None


@dataclass(frozen=True)
class Reference:
    """The pulse wave as it was recorded, systole upward, with NaN where it is not valid."""

    times_s: ArrayLike
    values: ArrayLike

    @classmethod
    def at_rate(cls, values: ArrayLike, hz: float, start_s: float = 0.0) -> "Reference":
        """For a wave without times of its own."""
        return cls(start_s + np.arange(np.size(values)) / hz, np.ravel(values))


@dataclass(frozen=True)
class Take:
    """One recording's frames and reference, all on one clock.

    Attributes:
        nir: A second, near-infrared camera.
        attributes: Those that only the recording's files tell.
        notices: What is amiss, to be shown and kept in the dataset file.
    """

    video: Frames
    reference: Reference | None
    nir: Frames | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[str] = ()


@dataclass(frozen=True)
class Reader:
    """One dataset layout.

    Attributes:
        find: Lists the recordings under a root. If it fails, nothing is prepared.
        read: Describes one of them. If it fails, that one is skipped.
        looks_for: The layout in a few words, for when nothing is found.
        cohort: Names the set of people; or a function of the root and its entries that does.
        max_workers: A cap on the default number of workers, where each needs much memory.
    """

    find: Callable[[Path], Iterable[Entry]]
    read: Callable[[Entry], Take]
    looks_for: str = "recordings"
    cohort: str | Callable[[Path, Sequence[Entry]], str] | None = None
    max_workers: int | None = None
