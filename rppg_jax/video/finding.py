"""Faces at any angle, from a detector of upright ones."""

import math
from typing import NamedTuple

import numpy as np

from rppg_jax.video.detectors import Detector
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box
from rppg_jax.video.rotated import Rotated

SMALLEST_FACE_PX = 24
# Each further angle is one more chance of a false alarm, so a turned face must be this plain.
SURE = 0.85
LIKELY, _UNLIKELY, _SURER = 0.7, 0.5, 0.08
_MAX_SIZE_RATIO = 1.45
_REACH, _REACH_PER_S = 0.5, 0.75  # How far a face may have moved, in its own widths.
_SCENE_PX, _SCENE_CHANGE = 24, 0.08


class Detection(NamedTuple):
    """`degrees` is the face's rough tilt, clockwise. The box's width runs from cheek to cheek."""

    time_s: float
    box: Box
    degrees: float = 0.0

    @property
    def quarter_turns(self) -> int:
        return round(self.degrees / 90) % 4


def same_face(known: Detection, box: Box, time_s: float) -> bool:
    """Whether the known face can have come to `box` by that time."""
    ratio = box.width / known.box.width
    reach = _REACH + _REACH_PER_S * min(time_s - known.time_s, 1)
    close = math.dist(box.centre, known.box.centre) < reach * known.box.width
    return close and 1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO


class Finder:
    """A detector's questions and answers in the picture's own coordinates, at any angle."""

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self.angles: tuple[float, ...] = getattr(detector, "angles", ())

    def scan(
        self, time_s: float, picture: Picture, smallest_px: float, degrees: float
    ) -> list[Detection]:
        """What may be faces that tilt about so far, the largest first."""
        view, smallest_px = Rotated(picture, degrees), max(smallest_px, SMALLEST_FACE_PX)
        if degrees:
            boxes = [view.to_picture(box) for box in self._detector.scan(view, smallest_px)]
        else:
            boxes = self._detector.scan(picture, smallest_px)
        return [Detection(time_s, box, degrees) for box in sorted(boxes, key=lambda b: -b.width)]

    def near(self, picture: Picture, known: Detection) -> list[Box]:
        if not known.degrees:
            return self._detector.near(picture, known.box)
        view = Rotated(picture, known.degrees)
        return [view.to_picture(b) for b in self._detector.near(view, view.from_picture(known.box))]

    def follow(self, known: Detection, time_s: float, picture: Picture) -> Detection | None:
        """The known face in another frame, at the same angle."""
        boxes = [box for box in self.near(picture, known) if same_face(known, box, time_s)]
        box = min(boxes, key=lambda b: math.dist(b.centre, known.box.centre), default=None)
        return box and Detection(time_s, box, known.degrees)

    def confidence(self, picture: Picture, seen: Detection) -> float:
        if not hasattr(self._detector, "confidence"):
            return 1.0
        if not seen.degrees:
            return self._detector.confidence(picture, seen.box)
        view = Rotated(picture, seen.degrees)
        return self._detector.confidence(view, view.from_picture(seen.box))

    def upright(self, picture: Picture, seen: Detection) -> Detection:
        """The face at its true quarter turn: a detector may also answer, weakly, at a wrong one."""
        if (confidence := self.confidence(picture, seen)) >= SURE:
            return seen
        others = [seen._replace(degrees=(seen.degrees + turn) % 360) for turn in (90, 180, 270)]
        surest, other = max((self.confidence(picture, each), each) for each in others)
        if surest < (LIKELY if confidence < _UNLIKELY else max(SURE, confidence + _SURER)):
            return seen
        return self.follow(other, seen.time_s, picture) or seen


class Scene:
    """Spares a slow search where nothing has changed since the last one."""

    def __init__(self) -> None:
        self._pixels = np.full((_SCENE_PX, _SCENE_PX), np.inf)

    def has_changed(self, picture: Picture, apart_from: Box | None = None) -> bool:
        """Whether it differs from when this last answered yes."""
        pixels = picture.crop(picture.whole, _SCENE_PX, _SCENE_PX, channels=1)[..., 0]
        changed = abs(pixels - self._pixels) > _SCENE_CHANGE * pixels.max()
        if apart_from and np.isfinite(self._pixels).all():
            places = (np.arange(_SCENE_PX) + 0.5) / _SCENE_PX
            x, y = apart_from.centre
            beside = abs(places * picture.width - x) > apart_from.width
            changed &= beside | (abs(places * picture.height - y) > apart_from.height)[:, None]
        if changed.any():
            self._pixels = pixels
        return bool(changed.any())
