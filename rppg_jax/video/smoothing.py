"""From a few noisy detections a second to a box for every frame, without jitter or steps."""

import bisect
import math
from collections.abc import Iterable

import numpy as np

from rppg_jax.video.resize import Box
from rppg_jax.video.tracking import MAX_BRIDGE_S, Detection

# The path through the detections is averaged over a window centred on the frame, so without lag.
_OFFSETS_S = np.linspace(-0.5, 0.5, 21)
_WEIGHTS = np.exp(-0.5 * (_OFFSETS_S / 0.17) ** 2)
_WEIGHTS /= _WEIGHTS.sum()
_TRAVEL_WEIGHTS = _OFFSETS_S / (_OFFSETS_S @ _OFFSETS_S)  # A fitted line's rise over the window.
# Movement under this share of the box's side (x, y, width, height) is the detector's noise. The box
# closes on the path at a rate that grows with the fourth power of the movement in these units.
_SLACK = np.array([0.05, 0.05, 0.16, 0.16])
_REST_RATE_HZ = 0.03  # Taken off that rate, so that the box comes to a full stop.
# Where the path ahead is unknown, each detection moves it by a step, which a lower rate smooths.
_MAX_RATE_HZ, _MAX_BLIND_RATE_HZ = 40.0, 6.0


class BoxPath:
    """Takes detections as they come, and gives the box at rising times."""

    def __init__(self) -> None:
        self._visits: list[list[Detection]] = []  # Runs of detections with no long gap.
        self._known_until_s = -math.inf
        self._state = np.zeros(4)  # The box's centre and size.
        self._state_s = -math.inf
        self._state_visit: list[Detection] | None = None
        self.quarter_turns = 0  # How the face lay as this visit began; a change would be a step.

    def extend(self, detections: Iterable[Detection], known_until_s: float) -> None:
        """Add the detections from the frames up to `known_until_s`."""
        self._known_until_s = known_until_s
        for detection in detections:
            if not self._visits or detection.time_s - self._visits[-1][-1].time_s > MAX_BRIDGE_S:
                self._visits.append([])
            self._visits[-1].append(detection)

    def finish(self, time_s: float, in_view: bool) -> None:
        """End at `time_s`. A face in view at the last look is taken to have stayed there."""
        self.extend([Detection(time_s, self._visits[-1][-1].box)] if in_view else [], math.inf)

    def covers(self, time_s: float) -> bool:
        """Whether the face was seen at this time, or shortly before and again shortly after."""
        return any(visit[0].time_s <= time_s <= visit[-1].time_s for visit in self._visits)

    def forget_before(self, time_s: float) -> None:
        """Drop what no frame from `time_s` on needs."""
        oldest_s = time_s - 2 * MAX_BRIDGE_S
        self._visits = [visit for visit in self._visits if visit[-1].time_s >= oldest_s]
        for visit in self._visits:
            del visit[: bisect.bisect_left(visit, oldest_s, key=lambda seen: seen.time_s)]

    def advance(self, time_s: float) -> Box | None:
        """The box for the next frame; None if no face was seen in the moments before it."""
        visit = next((v for v in reversed(self._visits) if v[0].time_s <= time_s), None)
        if visit is None or time_s - visit[-1].time_s > MAX_BRIDGE_S:
            return None
        times_s = [seen.time_s for seen in visit]
        tracks = zip(*((*seen.box.centre, *seen.box[2:]) for seen in visit), strict=True)
        window = np.array([np.interp(time_s + _OFFSETS_S, times_s, track) for track in tracks])
        target = window @ _WEIGHTS
        if visit is self._state_visit:
            movement = abs(target - self._state) + abs(window @ _TRAVEL_WEIGHTS)
            blind = self._known_until_s < time_s + _OFFSETS_S[-1]
            rate_hz = (movement / (_SLACK * target[2])) ** 4
            most_hz = _MAX_BLIND_RATE_HZ if blind else _MAX_RATE_HZ
            rate_hz = np.minimum(np.maximum(rate_hz - _REST_RATE_HZ, 0), most_hz)
            share = -np.expm1(-rate_hz * (time_s - self._state_s))
            target = self._state + share * (target - self._state)
        else:
            self.quarter_turns = visit[0].quarter_turns
        self._state, self._state_s, self._state_visit = target, time_s, visit
        x, y, width, height = target.tolist()
        return Box(x - width / 2, y - height / 2, width, height)
