"""Strictly rising times from timestamps that may be missing, stray, repeated or reset."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_MAX_HELD = 4  # Frames that wait for the next good timestamp.
_MIN_STEP_S = 1e-5
_WITNESSES = 4  # The frames after a stamp that can show it to be stray.


def without_strays(
    stamped: Iterable[tuple[float | None, Item]], on_stray: Callable[[], object]
) -> Iterator[tuple[float | None, Item]]:
    """Every item, with each stamp from the future put back between its neighbours.

    Some webcams stamp key frames so. Unlike after a true gap, the next stamps go on from before it.
    """
    rest = iter(stamped)
    window = deque(itertools.islice(rest, _WITNESSES))
    last_s, least_lead_s, step_s = -math.inf, math.inf, math.inf
    while window:
        stamp_s, item = window.popleft()
        window.extend(itertools.islice(rest, 1))
        if stamp_s is None:
            yield None, item
            continue
        behind = [
            (place, later_s)
            for place, (later_s, _) in enumerate(window, 2)
            if later_s is not None and last_s < later_s <= stamp_s
        ]
        time_s: float | None = stamp_s
        if len(behind) >= min(2, len(window) or 1) and behind[0][1] < stamp_s:
            place, next_s = behind[0]
            time_s = last_s + (next_s - last_s) / place if last_s > -math.inf else None
            least_lead_s = min(least_lead_s, stamp_s - next_s)
        elif not window and stamp_s - last_s > least_lead_s + step_s:
            time_s = last_s + step_s  # Nothing follows the last, but it leaps as the strays did.
        if time_s != stamp_s:
            on_stray()
        if time_s is not None:
            last_s, step_s = time_s, time_s - last_s
        yield time_s, item


def rising_times(
    stamped: Iterable[tuple[float | None, Item]], step_s: float, on_repair: Callable[[], object]
) -> Iterator[tuple[float, Item]]:
    """Every item, timed from 0. Good stamps keep their spacing; the others are placed between.

    Where no good stamp follows soon, items are `step_s` apart and the clock is taken as reset.
    """
    held: list[Item] = []
    last_s = -step_s
    origin_s: float | None = None
    for stamp_s, item in stamped:
        held.append(item)
        if origin_s is None and stamp_s is not None:
            origin_s = stamp_s - (last_s + len(held) * step_s)
        time_s = None if stamp_s is None or origin_s is None else stamp_s - origin_s
        if time_s is not None and time_s > last_s + _MIN_STEP_S:
            spacing_s = min(step_s, (time_s - last_s) / len(held))
            yield from _spaced(held[:-1], last_s, spacing_s)
            yield time_s, item
            held, last_s = [], time_s
            continue
        on_repair()
        if len(held) > _MAX_HELD or last_s < 0:
            yield from _spaced(held, last_s, step_s)
            held, last_s = [], last_s + len(held) * step_s
            origin_s = origin_s if stamp_s is None else stamp_s - last_s
    yield from _spaced(held, last_s, step_s)


def _spaced(items: list[Item], after_s: float, step_s: float) -> Iterator[tuple[float, Item]]:
    return ((after_s + place * step_s, item) for place, item in enumerate(items, 1))
