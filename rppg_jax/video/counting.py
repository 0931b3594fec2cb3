"""How many faces a video shows, and the number of each."""

import itertools
import math
from collections.abc import Sequence

from rppg_jax.video.finding import LIKELY, Detection, Finder, Scene
from rppg_jax.video.picture import Picture
from rppg_jax.video.rotated import Rotated

Look = tuple[float, Picture]
Track = list[Detection]

_EVERY_S = 4.0
_SMALLEST_SHARE = 1 / 3  # Of the first face's width. Smaller faces are the background.
_APART = 0.6  # Closer than this many widths, two boxes are of one face.
_FIRST_TILTS_DEGREES = (0, 30, -30)


class FaceCounter:
    """Counts the faces that are in view together.

    Those of the first count are numbered from the left, from 1. Later ones take the next numbers.
    """

    def __init__(self, finder: Finder) -> None:
        self._finder, self._scene = finder, Scene()
        self._people: list[Detection] = []
        self._due_s, self._smallest_px = -math.inf, 0.0

    def __len__(self) -> int:
        return len(self._people)

    def update(self, looks: Sequence[Look], ours: Track) -> dict[int, Track]:
        """The newly counted faces by number, given the latest looks and the tracked face."""
        time_s, picture = looks[-1]
        if time_s < self._due_s or not (ours or self._people):
            return {}
        self._due_s = time_s + _EVERY_S
        if not self._scene.has_changed(picture, ours[-1].box if ours else None):
            return {}
        lead = ours[-1] if ours else self._people[0]
        self._smallest_px = self._smallest_px or _SMALLEST_SHARE * lead.box.width
        new = self._unknown(self._tracks(looks, ours, 90 * lead.quarter_turns))
        view = Rotated(picture, 90 * lead.quarter_turns)
        new.sort(key=lambda track: view.from_picture(track[-1].box).centre)
        numbered = dict(enumerate(new, len(self._people) + 1))
        self._people += [track[-1] for track in new]
        return numbered

    def _tracks(self, looks: Sequence[Look], ours: Track, degrees: float) -> list[Track]:
        time_s, picture = looks[-1]
        tracks = [ours] if ours else []
        for tilt in _FIRST_TILTS_DEGREES if not self._people else (0,):
            if tilt and tilt not in self._finder.angles:
                continue
            smallest_px = self._smallest_px * (2 if tilt else 1)
            for rough in self._finder.scan(time_s, picture, smallest_px, degrees + tilt):
                track = self._confirmed(rough, looks) if _is_apart(rough, tracks) else []
                if track and _is_apart(track[-1], tracks):
                    tracks.append(track)
        return tracks

    def _confirmed(self, seen: Detection, looks: Sequence[Look]) -> Track:
        """Its detection in each of the looks; nothing unless it is in all of them."""
        track: Track = []
        for time_s, picture in reversed(looks):
            if not (found := self._finder.follow(seen._replace(time_s=time_s), time_s, picture)):
                return []
            seen = found if track else self._finder.upright(picture, found)
            if not track and self._finder.confidence(picture, seen) < LIKELY:
                return []
            track.insert(0, seen)
        return track

    def _unknown(self, tracks: list[Track]) -> list[Track]:
        """Those left over once each known person has moved to the nearest."""
        people, left = set(range(len(self._people))), set(range(len(tracks)))
        while people and left:
            person, track = min(
                itertools.product(people, left),
                key=lambda pair: _distance(self._people[pair[0]], tracks[pair[1]][-1]),
            )
            self._people[person] = tracks[track][-1]
            people.remove(person)
            left.remove(track)
        return [tracks[index] for index in left]


def _distance(one: Detection, other: Detection) -> float:
    return math.dist(one.box.centre, other.box.centre)


def _is_apart(seen: Detection, tracks: list[Track]) -> bool:
    return all(
        _distance(seen, track[-1]) > _APART * max(seen.box.width, track[-1].box.width)
        for track in tracks
    )


def describe_faces(faces: int, face: int) -> str:
    """The notice about a video with several faces."""
    return f"shows {faces} faces; reading face {face}, counted from the left (--face N chooses)"
