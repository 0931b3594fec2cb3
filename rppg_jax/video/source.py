"""What every kind of source gives: its facts, and its frames with the times that it claims."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rppg_jax.video.picture import Picture

Notify = Callable[[str], None]
# A time in seconds, or None where the source has none; a frame, or None where one is lost.
Stamped = tuple[float | None, Picture | None]


@dataclass(frozen=True)
class VideoFacts:
    """What a source says of itself. Headers lie: only the frames' own times are to be trusted."""

    width: int
    height: int
    declared_fps: float | None
    declared_frames: int | None
    codec: str
    lossy: bool
    # The bits that a file spends on each pixel of each frame; None if that is not known.
    bits_per_pixel: float | None = None


class Source(NamedTuple):
    facts: VideoFacts
    read: Callable[[Notify], Iterator[Stamped]]
    # What a user should know if the source's own times are used.
    time_notice: str | None = None
    # Each frame's place among evenly spaced ones, where the source may lack some.
    slots: Sequence[int] = ()
