"""Frames that never came, found from the times of those that did."""

import math
import statistics
from collections import deque
from itertools import pairwise

_LOOK_AHEAD = 8  # More frames than a driver buffers, so a late one is seen to be caught up with.
_RECENT_FRAMES = 90
_SLACK = 0.3  # Of a period. Windows delivers frames 32 or 48 ms apart, and loses none.
_CREEP = 0.03  # Of a period: how far the pace may slip with each frame.


class LossFinder:
    """Measures against the camera's own recent pace, which in dim light is below its promise."""

    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=_RECENT_FRAMES)
        self._waiting: deque[tuple[float, bool]] = deque()
        self._previous_s: float | None = None

    def push(self, time_s: float, is_kept: bool = True) -> list[float]:
        """The times of lost frames, in order and a few frames late. One not kept is lost too."""
        self._recent_s.append(time_s)
        self._waiting.append((time_s, is_kept))
        return self._judge_oldest() if len(self._waiting) > _LOOK_AHEAD else []

    def finish(self) -> list[float]:
        return [time_s for _ in range(len(self._waiting)) for time_s in self._judge_oldest()]

    def _period_s(self) -> float:
        steps_s = [after - before for before, after in pairwise(self._recent_s)] or [1.0]
        usual_s = statistics.median_low(steps_s)
        return statistics.fmean(s for s in steps_s if 0.4 * usual_s <= s <= 1.6 * usual_s)

    def _judge_oldest(self) -> list[float]:
        period_s = self._period_s()
        # When it was due: a frame that was only late has others close behind it.
        due_s = min(time_s - n * period_s for n, (time_s, _) in enumerate(self._waiting))
        time_s, is_kept = self._waiting.popleft()
        previous_s = due_s if self._previous_s is None else self._previous_s
        steps = math.floor((due_s - previous_s) / period_s + _SLACK)
        # Just before a loss no frame is close behind, so the pace so far has a say too.
        paced_s = previous_s + (max(steps, 1) + _CREEP) * period_s
        self._previous_s = min(due_s, max(paced_s, due_s - _SLACK * period_s))
        lost_s = [previous_s + (due_s - previous_s) * n / steps for n in range(1, steps)]
        return lost_s if is_kept else [*lost_s, time_s]
