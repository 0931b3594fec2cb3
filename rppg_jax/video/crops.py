"""Face crops from a whole video, a block of frames at a time."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rppg_jax.console import notice
from rppg_jax.video.decode import Frame, Video, VideoSource
from rppg_jax.video.detectors import describe_choice, load_detector, resolve_detector
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.picture import check_crop_shape
from rppg_jax.video.resize import Box
from rppg_jax.video.smoothing import BoxPath
from rppg_jax.video.source import Notify, VideoFacts
from rppg_jax.video.tracking import MAX_BRIDGE_S, Tracker

BLOCK_FRAMES = 32
# Frames wait this long for the sightings after them. Large frames wait less, to bound memory;
# their box then lags a little, as a live one does.
_LOOK_AHEAD_S = MAX_BRIDGE_S
_LOOK_AHEAD_BYTES = 100_000_000
_MAX_WAITING_FRAMES = 256


class FaceFrame(NamedTuple):
    """One crop, and the box that it was cut from."""

    time_s: float
    pixels: np.ndarray
    has_face: bool
    box: Box


@dataclass(frozen=True)
class FaceCrops:
    """An iterable of `FrameBlock` that holds every decoded frame once. See `face_crops`."""

    video: Video
    detector: str
    shape: tuple[int, int, int]

    @property
    def facts(self) -> VideoFacts:
        return self.video.facts

    @property
    def notices(self) -> list[str]:
        """What was wrong with the video; complete once it has been read to its end."""
        return self.video.notices

    def __iter__(self) -> Iterator[FrameBlock]:
        frames = self.frames()
        while block := list(itertools.islice(frames, BLOCK_FRAMES)):
            times_s, crops, has_face, _ = zip(*block, strict=True)
            pixels = np.stack(crops, out=np.empty((len(block), *self.shape), np.float32))
            yield FrameBlock(np.array(times_s), pixels, np.array(has_face))

    def frames(self) -> Iterator[FaceFrame]:
        """The same frames one by one, with their boxes."""
        detector = load_detector(self.detector)
        if detector is None:
            for time_s, picture in self.video:
                pixels = picture.crop(picture.whole, *self.shape)
                yield FaceFrame(time_s, pixels, True, picture.whole)
            return
        tracker, path = Tracker(detector), BoxPath()
        yield from _settled(
            _cropped(_looked_ahead(self.video, tracker, path), path, self.shape), path
        )
        if tracker.moved_at_s is not None:
            self.video.report("the face was lost and found elsewhere; it may be another person's")


def face_crops(
    source: VideoSource,
    height: int,
    width: int,
    *,
    detector: str = "auto",
    channels: int = 3,
    fps: float | None = None,
    times_s: ArrayLike | None = None,
    name: str | None = None,
    notify: Notify = notice,
) -> FaceCrops:
    """One person's face through a video, as a stream of `FrameBlock`.

    In a long gap `has_face` is False and the pixels keep the last box. A video with no face at
    all is no error here: no frame has `has_face`.

    Args:
        source: A video file, a folder of images, or an iterable of RGB or grey arrays.
        height: Of the crops, in pixels.
        width: Of the crops, in pixels.
        detector: `auto`, `mediapipe`, `haar`, or `none` for the whole frame.
        channels: 3 for RGB, or 1 for brightness, as from an NIR camera.
        fps: Space the frames evenly at this rate, whatever the source says.
        times_s: Each frame's time. These stay on the caller's clock; all others start at 0.
        name: What messages call the source; by default its path.
        notify: Takes each notice, in place of stderr.
    """
    shape = check_crop_shape(height, width, channels)
    chosen = resolve_detector(detector)
    video = Video(source, fps=fps, times_s=times_s, name=name, notify=notify)
    if detector == "auto":
        notify(describe_choice(chosen))
    return FaceCrops(video, chosen, shape)


def _looked_ahead(frames: Iterable[Frame], tracker: Tracker, path: BoxPath) -> Iterator[Frame]:
    """Each frame, once `path` holds the sightings that follow it."""
    waiting: deque[Frame] = deque()
    for frame in frames:
        path.extend(tracker.update(*frame), frame.time_s)
        waiting.append(frame)
        room = min(max(_LOOK_AHEAD_BYTES // frame.picture.nbytes, 1), _MAX_WAITING_FRAMES)
        while len(waiting) > room or frame.time_s - waiting[0].time_s > _LOOK_AHEAD_S:
            yield waiting.popleft()
    if waiting:
        path.finish(waiting[-1].time_s, tracker.in_view)
    yield from waiting


def _cropped(
    frames: Iterable[Frame], path: BoxPath, shape: tuple[int, int, int]
) -> Iterator[FaceFrame]:
    """Each frame's crop. So far `has_face` only means that a face was seen shortly before."""
    box = None
    for time_s, picture in frames:
        on_face = path.advance(time_s)
        box = on_face or box or picture.whole
        yield FaceFrame(time_s, picture.crop(box, *shape), on_face is not None, box)


def _settled(frames: Iterable[FaceFrame], path: BoxPath) -> Iterator[FaceFrame]:
    """Each crop, once it is known whether the gap that it may lie in is short or long."""
    waiting: deque[FaceFrame] = deque()

    def settle() -> FaceFrame:
        frame = waiting.popleft()
        path.forget_before(frame.time_s)
        return frame._replace(has_face=frame.has_face and path.covers(frame.time_s))

    for frame in frames:
        waiting.append(frame)
        while waiting and (
            path.covers(waiting[0].time_s)
            or frame.time_s - waiting[0].time_s > MAX_BRIDGE_S
            or len(waiting) > _MAX_WAITING_FRAMES
        ):
            yield settle()
    while waiting:
        yield settle()
