"""When each sample was taken, from when the reports arrived.

The device samples evenly, and sends a report once it has three packets. A report can be late but
never early, so each arrival puts an upper bound on the time of every sample before it. The lowest
bound among the next reports is the truth plus the shortest delay: stalls and jitter do not move
it, and after lost samples it steps up by their length.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from recorder.oximeter.protocol import Damage, Packet, Reading, Sample

HOLD_S = 0.75  # How long a report waits for later ones to bound it.
_FIRST_GUESS_HZ, _RATE_RANGE_HZ = 59.5, (55.0, 65.0)
# The period is a running mean that trusts its first guess like, and remembers, so many samples.
_GUESS_SAMPLES, _MEMORY_SAMPLES = 20, 1200
_PULL = 0.15  # The share of a small error that one sample corrects.
_WITNESSES = 5  # So many reports that agree on a bound are not all late by chance.
_BURST_S = 0.01


class Timed(NamedTuple):
    time_s: float
    packet: Sample | Reading
    lost_before: int = 0  # Samples missing between the previous one and this.


@dataclass
class _Report:
    arrived_s: float
    packets: Sequence[Packet]
    last_index: int  # Of its last sample, counting only those that came.
    is_stale: bool = False


class SampleTimer:
    """Takes reports as they arrive, and gives their packets with rising times `HOLD_S` later.

    Args:
        backlog: How many unread reports the system keeps, if it then drops the newer ones.
    """

    def __init__(self, backlog: int | None = None) -> None:
        self.period_s = 1 / _FIRST_GUESS_HZ
        self._backlog = backlog
        self._held: deque[_Report] = deque()
        self._received = self._released = self._burst = 0
        self._weight = _GUESS_SAMPLES
        self._last_s: float | None = None
        self._after_damage = False

    def add(self, arrived_s: float, packets: Sequence[Packet]) -> None:
        in_burst = bool(self._held) and arrived_s - self._held[-1].arrived_s < _BURST_S
        self._burst = self._burst + 1 if in_burst else 1
        self._received += sum(isinstance(packet, Sample) for packet in packets)
        self._held.append(_Report(arrived_s, packets, self._received - 1))
        if self._burst == self._backlog:
            # A full buffer: these follow on from the past, and what was lost comes after them.
            for report in list(self._held)[-self._burst :]:
                report.is_stale = True

    def release(self, now_s: float = math.inf) -> Iterator[Timed]:
        """The packets that have waited long enough; by default all."""
        while self._held and self._held[0].arrived_s + HOLD_S <= now_s:
            packets = self._held[0].packets
            for place, packet in enumerate(packets):
                if isinstance(packet, Damage):
                    self._after_damage = True
                elif isinstance(packet, Sample):
                    yield self._time_sample(packet, packets[place + 1 :])
                elif self._last_s is not None:
                    yield Timed(self._last_s, packet)
            self._held.popleft()

    def _time_sample(self, sample: Sample, rest_of_report: Sequence[Packet]) -> Timed:
        period_s = self.period_s
        bounds_s = [
            report.arrived_s - (report.last_index - self._released) * period_s
            for report in self._held
        ]
        expected_s = min(bounds_s) if self._last_s is None else self._last_s + period_s
        # Samples destroyed later in this report were taken before it left, too.
        destroyed = sum(p.likely_samples for p in rest_of_report if isinstance(p, Damage))
        bound_s = min(*bounds_s, max(expected_s, bounds_s[0] - destroyed * period_s))
        is_firm = sum(other_s < bound_s + period_s / 2 for other_s in bounds_s) >= _WITNESSES
        shift_s = 0.0 if self._held[0].is_stale else self._shift_s(bound_s - expected_s, is_firm)
        self._last_s, self._after_damage = expected_s + shift_s, False
        self._released += 1
        return Timed(self._last_s, sample, max(round(shift_s / period_s), 0))

    def _shift_s(self, excess_s: float, is_firm: bool) -> float:
        """How far to move a sample whose bound lies `excess_s` after its expected time."""
        period_s = self.period_s
        if excess_s < -period_s / 2:
            return -period_s / 2  # No faster, so that times keep rising.
        if excess_s < 0 or (is_firm and excess_s < period_s / 2):
            self._learn(period_s + _PULL * excess_s)
            return _PULL * excess_s
        if is_firm:
            return excess_s
        # A lone bound may just be late. Only whole samples can be lost, and unless there was
        # damage, only a whole report of them.
        lost = math.floor(excess_s / period_s + 0.25)
        return lost * period_s if lost >= (1 if self._after_damage else 2) else 0.0

    def _learn(self, step_s: float) -> None:
        self._weight = min(self._weight + 1, _MEMORY_SAMPLES)
        mean_s = self.period_s + (step_s - self.period_s) / self._weight
        self.period_s = min(max(mean_s, 1 / _RATE_RANGE_HZ[1]), 1 / _RATE_RANGE_HZ[0])
