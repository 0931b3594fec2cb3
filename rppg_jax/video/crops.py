"""Face crops from a whole video, a block of frames at a time."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rppg_jax.compat import unpacks_to
from rppg_jax.utils.console import notice
from rppg_jax.video.background import Background
from rppg_jax.video.counting import describe_faces
from rppg_jax.video.cutting import Cutter, choose_detector
from rppg_jax.video.decode import Frame, Video, VideoSource
from rppg_jax.video.detectors import announce, describe_choice, load_detector, no_face_cause
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.framing import framing_of
from rppg_jax.video.picture import check_crop_shape
from rppg_jax.video.resize import Box, Resize
from rppg_jax.video.smoothing import BoxPath
from rppg_jax.video.source import Notify, VideoFacts
from rppg_jax.video.tracking import MAX_BRIDGE_S, Tracker

BLOCK_FRAMES = 32
# Frames wait this long for the detections after them. Large frames wait less, to bound memory;
# their box then lags a little, as a live one does.
_LOOK_AHEAD_S = MAX_BRIDGE_S
_LOOK_AHEAD_BYTES = 100_000_000
_MAX_WAITING_FRAMES = 256


@unpacks_to(4)
class FaceFrame(NamedTuple):
    """One crop, and the box that it was cut from."""

    time_s: float
    pixels: np.ndarray
    has_face: bool
    box: Box
    background: np.ndarray | None = None


@dataclass
class _Counts:
    """What a reading of the video has shown so far."""

    faces: int = 0
    face: int | None = None
    frames: int = 0
    widths_px: float = 0.0
    travel: float = 0.0  # In face widths.
    seconds: float = 0.0
    last: tuple[float, Box] | None = None

    def add(self, time_s: float, face: Box | None) -> None:
        if face:
            self.frames, self.widths_px = self.frames + 1, self.widths_px + face.width
        if face and self.last:
            self.seconds += time_s - self.last[0]
            self.travel += math.dist(face.centre, self.last[1].centre) / face.width
        self.last = face and (time_s, face)


@dataclass(frozen=True)
class FaceCrops:
    """An iterable of `FrameBlock` that holds every decoded frame once. See `face_crops`."""

    video: Video
    detector: str
    shape: tuple[int, int, int]
    crop: str = "face"
    margin: float | None = None
    wanted_face: int | None = None
    resize: Resize = "area"
    _counts: _Counts = field(default_factory=_Counts, init=False, repr=False, compare=False)

    @property
    def faces(self) -> int:
        """The most faces in view together; 1 where none is tracked. Known once all is read."""
        return self._counts.faces

    @property
    def face(self) -> int | None:
        """The number of the face that was read, from the left; None if it was never seen."""
        return self._counts.face

    @property
    def face_px(self) -> float:
        """The face's mean width in the video's pixels; where none is tracked, the crop's."""
        return self._counts.widths_px / max(self._counts.frames, 1)

    @property
    def movement(self) -> float:
        """The mean speed of the box, in face widths a second."""
        return self._counts.travel / (self._counts.seconds or 1)

    @property
    def no_face_cause(self) -> str:
        """What to tell the user if no frame had a face."""
        if self.faces and self.wanted_face and not self.face:
            found = f"{self.faces} face{'s' * (self.faces > 1)}"
            return f"shows {found}, so there is no face {self.wanted_face}; pass a lower --face"
        return no_face_cause(self.detector)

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
            times_s, crops, has_face = zip(*(each[:3] for each in block), strict=True)
            pixels = np.stack(crops, out=np.empty((len(block), *self.shape), np.float32))
            lights = [each.background for each in block if each.background is not None]
            background = np.array(lights) if lights else None
            yield FrameBlock(np.array(times_s), pixels, np.array(has_face), background)

    def frames(self) -> Iterator[FaceFrame]:
        """The same frames one by one, with their boxes."""
        counts = self._counts
        vars(counts).update(vars(_Counts()))
        cutter = Cutter(
            self.shape, self.detector, self.crop, self.margin, self.video.report, self.resize
        )
        if not (cutter.needs_tracker and (detector := load_detector(self.detector))):
            counts.faces = counts.face = 1
            for time_s, picture in self.video:
                box, pixels = cutter.cut(picture)
                counts.add(time_s, box)
                yield FaceFrame(time_s, pixels, True, box)
            return
        tracker, path = Tracker(detector, self.wanted_face), BoxPath()
        frames = _looked_ahead(self.video, tracker, path)
        yield from _settled(_cropped(frames, path, cutter, counts), path)
        counts.faces, counts.face = tracker.faces, tracker.face
        if tracker.faces > 1 and tracker.face:
            self.video.report(describe_faces(tracker.faces, tracker.face))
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
    crop: str = "face",
    margin: float | None = None,
    face: int | None = None,
    resize: Resize = "area",
) -> FaceCrops:
    """One person's face through a video, as a stream of `FrameBlock`.

    In a long gap `has_face` is False and the pixels keep the last box. A video with no face at
    all is no error here: no frame has `has_face`.

    Args:
        source: A video file, a folder of images, or an iterable of RGB or grey arrays.
        height: Of the crops, in pixels.
        width: Of the crops, in pixels.
        detector: `auto`, `mediapipe`, `face-mesh`, `haar`, or `none` for the whole frame.
        channels: 3 for RGB, or 1 for brightness, as from an NIR camera.
        fps: Space the frames evenly at this rate, whatever the source says.
        times_s: Each frame's time. These stay on the caller's clock; all others start at 0.
        name: What messages call the source; by default its path.
        notify: Takes each notice, in place of stderr.
        crop: `face` for the detector's own box, or another toolkit's crop; see `CropName`.
        margin: The factor by which the face box is enlarged; by default the toolkit's own.
        face: Which face to follow, from 1 for the leftmost; by default the largest.
        resize: `cubic` averages the crop to 128 pixels, and then resizes it as PhysBench does.
    """
    shape = check_crop_shape(height, width, channels)
    chosen = choose_detector(detector, crop, margin, face)
    video = Video(source, fps=fps, times_s=times_s, name=name, notify=notify)
    framing = framing_of(crop, margin)
    if detector == "auto" and not framing.detect_every:
        notify(describe_choice(chosen))
    announce(chosen, notify)
    return FaceCrops(video, chosen, shape, crop, margin, face, resize)


def _looked_ahead(frames: Iterable[Frame], tracker: Tracker, path: BoxPath) -> Iterator[Frame]:
    """Each frame, once `path` holds the detections that follow it."""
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
    frames: Iterable[Frame], path: BoxPath, cutter: Cutter, counts: _Counts
) -> Iterator[FaceFrame]:
    """Each frame's crop. So far `has_face` only means that a face was seen shortly before."""
    background = Background()
    for time_s, picture in frames:
        face = path.advance(time_s)
        counts.add(time_s, face)
        box, pixels = cutter.cut(picture, face, path.quarter_turns)
        yield FaceFrame(
            time_s, pixels, face is not None, box, background.light(picture, face or box)
        )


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
