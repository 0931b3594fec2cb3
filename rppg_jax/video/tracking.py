"""Which face is ours: a few looks a second, near where it was last seen."""

import math
from typing import NamedTuple

import numpy as np

from rppg_jax.video.detectors import Detector
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box

LOOK_INTERVAL_S = 0.19  # Five looks a second at the usual frame rates.
# Sightings up to this far apart are joined: a gap of a second, and the looks on either side.
MAX_BRIDGE_S = 1.45
_CONFIRMATIONS = 3  # Looks in a row before a new face counts; false alarms seldom repeat.
_MAX_SIZE_RATIO = 1.45
_REACH, _REACH_PER_S = 0.5, 0.75  # How far a face may have moved, in its own widths.
# The smallest face sought, as a share of the frame's longer side.
_QUICK_SHARE, _THOROUGH_SHARE = 1 / 6, 1 / 40
_SMALLEST_FACE_PX = 24
_MAX_THOROUGH_WAIT_S = 8.0  # The thorough search is slow, so it is repeated ever less often.
_BYSTANDER_MEMORY_S = 3.0
# While a thumbnail of the face correlates this well with that of its last detection, the head has
# not moved, and detecting again would add nothing but the detector's noise.
_THUMBNAIL_PX, _UNMOVED_CORRELATION = 16, 0.98


class Sighting(NamedTuple):
    time_s: float
    box: Box


def _same_face(known: Sighting, box: Box, time_s: float) -> bool:
    ratio = box.width / known.box.width
    reach = _REACH + _REACH_PER_S * min(time_s - known.time_s, 1)
    close = math.dist(box.centre, known.box.centre) < reach * known.box.width
    return close and 1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO


def _thumbnail(picture: Picture, box: Box) -> np.ndarray:
    """Of zero mean and unit length, so that the product of two is their correlation."""
    pixels = picture.crop(box, _THUMBNAIL_PX, _THUMBNAIL_PX, channels=1).ravel()
    pixels = pixels - pixels.mean()
    return pixels / max(float(np.linalg.norm(pixels)), 1e-3)


def _unmoved(thumbnail: np.ndarray, picture: Picture, box: Box) -> bool:
    return bool(thumbnail @ _thumbnail(picture, box) > _UNMOVED_CORRELATION)


class Tracker:
    """Takes the largest face at first, and then keeps to that person."""

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._looked_s = -math.inf
        self._last: tuple[Sighting, Picture] | None = None
        self._unconfirmed: list[Sighting] = []
        self._thumbnail = np.zeros(_THUMBNAIL_PX**2, np.float32)
        self._bystanders: list[Sighting] = []
        self._thorough_due_s, self._thorough_wait_s = -math.inf, 0.5
        self.in_view = False  # Whether the latest look saw our face.
        self.moved_at_s: float | None = None  # When it was first taken up somewhere else.

    def update(self, time_s: float, picture: Picture) -> list[Sighting]:
        """The sightings that this frame adds. Those of a new face come late, all at once."""
        if time_s - self._looked_s < LOOK_INTERVAL_S:
            return []
        self._looked_s = time_s
        if self.in_view and self._last and _unmoved(self._thumbnail, picture, self._last[0].box):
            sightings = [Sighting(time_s, self._last[0].box)]
        elif sightings := self._look(time_s, picture):
            self._thumbnail = _thumbnail(picture, sightings[-1].box)
        self.in_view = bool(sightings)
        if sightings:
            self._last, self._unconfirmed = (sightings[-1], picture), []
            self._thorough_due_s, self._thorough_wait_s = time_s + 1, 1.0
        return sightings

    def _look(self, time_s: float, picture: Picture) -> list[Sighting]:
        last = self._last[0] if self._last else None
        recent = last is not None and time_s - last.time_s <= MAX_BRIDGE_S
        at_old_place = self._follow(last, time_s, picture) if last else None
        if recent and at_old_place:
            return [at_old_place]
        if self._unconfirmed and (seen := self._follow(self._unconfirmed[-1], time_s, picture)):
            self._unconfirmed = [*self._unconfirmed[1 - _CONFIRMATIONS :], seen]
        else:
            seen = at_old_place or self._search(time_s, picture)
            self._unconfirmed = [seen] if seen else []
            if seen:
                self._thumbnail = _thumbnail(picture, seen.box)
        if last and recent:
            return [seen] if seen and _same_face(last, seen.box, time_s) else []
        if len(self._unconfirmed) < _CONFIRMATIONS:
            return []
        first = self._unconfirmed[0]
        if _unmoved(self._thumbnail, picture, first.box):
            mean = Box(*np.mean([seen.box for seen in self._unconfirmed], axis=0).tolist())
            self._unconfirmed = [Sighting(seen.time_s, mean) for seen in self._unconfirmed]
        if last and not _same_face(last, first.box, first.time_s):
            self.moved_at_s = self.moved_at_s or first.time_s
            # Never joined to the old place: the box would sweep over what is no face.
            return [s for s in self._unconfirmed if s.time_s - last.time_s > MAX_BRIDGE_S]
        return self._unconfirmed

    def _follow(self, known: Sighting, time_s: float, picture: Picture) -> Sighting | None:
        boxes = [b for b in self._detector.near(picture, known.box) if _same_face(known, b, time_s)]
        box = min(boxes, key=lambda b: math.dist(b.centre, known.box.centre), default=None)
        if box is None or self._is_bystander(Sighting(time_s, box)):
            return None
        return Sighting(time_s, box)

    def _search(self, time_s: float, picture: Picture) -> Sighting | None:
        """The largest face that is not known to be another person's."""
        seen = self._scan(time_s, picture, _QUICK_SHARE)
        if seen is None and time_s >= self._thorough_due_s:
            self._thorough_due_s = time_s + self._thorough_wait_s
            self._thorough_wait_s = min(2 * self._thorough_wait_s, _MAX_THOROUGH_WAIT_S)
            seen = self._scan(time_s, picture, _THOROUGH_SHARE)
        return seen

    def _scan(self, time_s: float, picture: Picture, share: float) -> Sighting | None:
        smallest_px = max(share * max(picture.width, picture.height), _SMALLEST_FACE_PX)
        for box in sorted(self._detector.scan(picture, smallest_px), key=lambda b: -b.width):
            if seen := self._follow(Sighting(time_s, box), time_s, picture):
                return seen
        return None

    def _is_bystander(self, seen: Sighting) -> bool:
        """Whether this face was already there beside ours. If so, its new place is remembered."""
        if self._last is None:
            return False
        ours, ours_picture = self._last
        if _same_face(ours, seen.box, ours.time_s):
            return False
        known = [s for s in self._bystanders if seen.time_s - s.time_s < _BYSTANDER_MEMORY_S]
        others = [s for s in known if not _same_face(s, seen.box, s.time_s)]
        if len(others) == len(known) and not any(
            _same_face(seen, box, seen.time_s) and not _same_face(ours, box, ours.time_s)
            for box in self._detector.near(ours_picture, seen.box)
        ):
            return False
        self._bystanders = [*others, seen]
        return True
