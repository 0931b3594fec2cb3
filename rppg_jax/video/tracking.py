"""Which face is ours: a few looks a second, near where it was last seen."""

import math
from collections import deque

import numpy as np

from rppg_jax.video.counting import FaceCounter, Look
from rppg_jax.video.detectors import Detector
from rppg_jax.video.finding import SURE, Detection, Finder, Scene, same_face
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box

LOOK_INTERVAL_S = 0.19  # Five looks a second at the usual frame rates.
# Detections up to this far apart are joined: a gap of a second, and the looks on either side.
MAX_BRIDGE_S = 1.45
_CONFIRMATIONS = 3  # Looks in a row before a new face counts; false alarms seldom repeat.
# The smallest face sought, as a share of the frame's longer side.
_QUICK_SHARE, _THOROUGH_SHARE = 1 / 6, 1 / 40
# Rotated faces are sought at every angle if they are large, and at the likeliest if not.
_TURNED_SHARE, _LIKELY_ANGLES = 1 / 20, 5
_TILT_STEP_DEGREES, _TILT_AFTER_S = 30, 0.5  # A face unseen for so long may have tilted further.
_MAX_THOROUGH_WAIT_S = 8.0  # The thorough search is slow, so it is repeated ever less often.
_BYSTANDER_MEMORY_S = 3.0
# While a thumbnail of the face correlates this well with that of its last detection, the head has
# not moved, and detecting again would add nothing but the detector's noise.
_THUMBNAIL_PX, _UNMOVED_CORRELATION = 16, 0.98


def _thumbnail(picture: Picture, box: Box) -> np.ndarray:
    """Of zero mean and unit length, so that the product of two is their correlation."""
    pixels = picture.crop(box, _THUMBNAIL_PX, _THUMBNAIL_PX, channels=1).ravel()
    pixels = pixels - pixels.mean()
    return pixels / max(float(np.linalg.norm(pixels)), 1e-3)


def _unmoved(thumbnail: np.ndarray, picture: Picture, box: Box) -> bool:
    return bool(thumbnail @ _thumbnail(picture, box) > _UNMOVED_CORRELATION)


def _averaged(track: list[Detection]) -> list[Detection]:
    mean = Box(*np.mean([seen.box for seen in track], axis=0).tolist())
    return [seen._replace(box=mean) for seen in track]


class Tracker:
    """Takes the face of that number, or else the largest, and then keeps to that person.

    Attributes:
        face: The number of the face being followed; None until it has been seen.
    """

    def __init__(self, detector: Detector, face: int | None = None) -> None:
        self._finder, self._wanted = Finder(detector), face
        self._counter, self._scene = FaceCounter(self._finder), Scene()
        self._looks: deque[Look] = deque(maxlen=_CONFIRMATIONS)
        self.face: int | None = None
        self._looked_s = -math.inf
        self._last: tuple[Detection, Picture] | None = None
        self._unconfirmed: list[Detection] = []
        self._thumbnail = np.zeros(_THUMBNAIL_PX**2, np.float32)
        self._bystanders: list[Detection] = []
        self._thorough_due_s, self._thorough_wait_s = -math.inf, 0.5
        self._seen = False
        self.moved_at_s: float | None = None  # When it was first taken up somewhere else.

    @property
    def in_view(self) -> bool:
        """Whether the latest look saw our face."""
        return self._seen and self.face is not None

    @property
    def faces(self) -> int:
        """The most faces that have been in view together."""
        return len(self._counter)

    def update(self, time_s: float, picture: Picture) -> list[Detection]:
        """The detections that this frame adds. Those of a new face come late, all at once."""
        if time_s - self._looked_s < LOOK_INTERVAL_S:
            return []
        self._looked_s = time_s
        self._looks.append((time_s, picture))
        if self._seen and self._last and _unmoved(self._thumbnail, picture, self._last[0].box):
            detections = [self._last[0]._replace(time_s=time_s)]
        elif detections := self._look(time_s, picture):
            self._thumbnail = _thumbnail(picture, detections[-1].box)
        # Until the wanted face is counted, the largest is followed, so that numbers do not depend
        # on which is wanted.
        for number, track in self._counter.update(self._looks, detections).items():
            if number == self._wanted or (
                self._wanted is None and not self.face and track is detections
            ):
                self.face, self.moved_at_s, self._bystanders = number, None, []
                detections = track if track is detections else self._take_up(track)
        self._seen = bool(detections)
        if detections:
            self._last, self._unconfirmed = (detections[-1], picture), []
            self._thorough_due_s, self._thorough_wait_s = time_s + 1, 1.0
        return detections if self.face else []

    def _take_up(self, track: list[Detection]) -> list[Detection]:
        (_, first), (_, latest) = self._looks[0], self._looks[-1]
        is_still = _unmoved(_thumbnail(first, track[0].box), latest, track[0].box)
        track = _averaged(track) if is_still else track
        self._thumbnail = _thumbnail(latest, track[-1].box)
        return track

    def _look(self, time_s: float, picture: Picture) -> list[Detection]:
        last = self._last[0] if self._last else None
        recent = last is not None and time_s - last.time_s <= MAX_BRIDGE_S
        at_old_place = self._follow(last, time_s, picture) if last else None
        if last and recent and not at_old_place and time_s - last.time_s > _TILT_AFTER_S:
            at_old_place = self._follow_tilted(last, time_s, picture)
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
            return [seen] if seen and same_face(last, seen.box, time_s) else []
        if len(self._unconfirmed) < _CONFIRMATIONS:
            return []
        first = self._unconfirmed[0]
        if _unmoved(self._thumbnail, picture, first.box):
            self._unconfirmed = _averaged(self._unconfirmed)
        if last and not same_face(last, first.box, first.time_s):
            self.moved_at_s = self.moved_at_s or first.time_s
            # Never joined to the old place: the box would sweep over what is no face.
            return [s for s in self._unconfirmed if s.time_s - last.time_s > MAX_BRIDGE_S]
        return self._unconfirmed

    def _follow(self, known: Detection, time_s: float, picture: Picture) -> Detection | None:
        """At its quarter turn first, so that a head that has straightened is seen upright."""
        for degrees in dict.fromkeys([90 * known.quarter_turns, known.degrees % 360]):
            if seen := self._finder.follow(known._replace(degrees=degrees), time_s, picture):
                return None if self._is_bystander(seen) else seen
        return None

    def _follow_tilted(self, known: Detection, time_s: float, picture: Picture) -> Detection | None:
        for step in (_TILT_STEP_DEGREES, -_TILT_STEP_DEGREES):
            seen = self._follow(known._replace(degrees=known.degrees + step), time_s, picture)
            if seen and self._finder.confidence(picture, seen) >= SURE:
                return seen
        return None

    def _search(self, time_s: float, picture: Picture) -> Detection | None:
        """The largest face that is not known to be another person's; an upright one if any."""
        usual = 90 * self._last[0].quarter_turns if self._last else 0
        seen = self._scan(time_s, picture, _QUICK_SHARE, usual)
        if seen or time_s < self._thorough_due_s:
            return seen
        self._thorough_due_s = time_s + self._thorough_wait_s
        self._thorough_wait_s = min(2 * self._thorough_wait_s, _MAX_THOROUGH_WAIT_S)
        seen = self._scan(time_s, picture, _THOROUGH_SHARE, usual)
        if seen and self._finder.confidence(picture, seen) >= SURE:
            return seen
        # A small, doubtful find may be a pattern in the room, beside a face that is turned.
        return self._search_turned(time_s, picture, usual) or seen

    def _search_turned(self, time_s: float, picture: Picture, tried: float) -> Detection | None:
        if not self._scene.has_changed(picture):
            return None
        angles = [degrees for degrees in (0, *self._finder.angles) if (degrees - tried) % 360]
        for share, count in ((_QUICK_SHARE, len(angles)), (_TURNED_SHARE, _LIKELY_ANGLES)):
            for degrees in angles[:count]:
                if seen := self._scan(time_s, picture, share, degrees, SURE):
                    self._scene = Scene()  # If this face is lost, it must be sought again.
                    return seen
        return None

    def _scan(
        self, time_s: float, picture: Picture, share: float, degrees: float, least: float = 0
    ) -> Detection | None:
        smallest_px = share * max(picture.width, picture.height)
        for rough in self._finder.scan(time_s, picture, smallest_px, degrees):
            if seen := self._follow(rough, time_s, picture):
                seen = self._finder.upright(picture, seen)
                if not least or self._finder.confidence(picture, seen) >= least:
                    return seen
        return None

    def _is_bystander(self, seen: Detection) -> bool:
        """Whether this face was already there beside ours. If so, its new place is remembered."""
        if self._last is None:
            return False
        ours, ours_picture = self._last
        if same_face(ours, seen.box, ours.time_s):
            return False
        known = [s for s in self._bystanders if seen.time_s - s.time_s < _BYSTANDER_MEMORY_S]
        others = [s for s in known if not same_face(s, seen.box, s.time_s)]
        if len(others) == len(known) and not any(
            same_face(seen, box, seen.time_s) and not same_face(ours, box, ours.time_s)
            for box in self._finder.near(ours_picture, seen)
        ):
            return False
        self._bystanders = [*others, seen]
        return True
