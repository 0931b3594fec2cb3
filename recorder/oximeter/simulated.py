"""A CMS50E in software. It stands where hidapi's device would, and speaks the real bytes."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from recorder.clock import Clock
from recorder.oximeter.protocol import (
    READING_HEAD,
    REPORT_BYTES,
    WAVE_HEAD,
    Command,
    command_report,
    with_checksum,
)

Spans = Sequence[tuple[float, float]]

_KEEP_ALIVE_TIMEOUT_S = 10.0  # The real one's is not known.
_NO_FINGER_WAVE, _NO_FINGER_READING = b"\x04\x40\x60", b"\x06\x7f\x7f\x7f\x00"
_COMMANDS = {command_report(command): command for command in Command}
_REPLIES = {Command.ASK_MODEL: b"\xf150E     ", Command.STOP: b"\xeb\x7f"}


@dataclass(frozen=True)
class Behaviour:
    """The settings of a `SimulatedDevice`: vitals, timing and injected faults.

    Times are in seconds from the start command.

    Attributes:
        drift_per_s: The fraction by which the sample period grows each second.
        jitter_s: The mean of a random delay on each report, beyond `latency_s`.
        stalls: Time spans in which USB reports are held back, to arrive all at once.
        backlog: How many reports a stall holds; newer ones are lost.
        lost_share: The fraction of reports that are lost.
        corrupt_share: The fraction of packets with a flipped bit.
        wave: A function from a sample's index to its value, replacing the simulated pulse.
    """

    hr_bpm: int = 72
    spo2_percent: int = 98
    rate_hz: float = 59.1
    drift_per_s: float = 0.0
    latency_s: float = 0.001
    jitter_s: float = 0.001
    stalls: Spans = ()
    backlog: int | None = None
    lost_share: float = 0.0
    corrupt_share: float = 0.0
    finger_out: Spans = ()
    unplugged_at_s: float = math.inf
    wave: Callable[[int], int] | None = None
    seed: int = 0


class SimulatedDevice:
    """A simulated pulse oximeter for recording without hardware, configured by `Behaviour`."""

    def __init__(self, clock: Clock, behaviour: Behaviour | None = None) -> None:
        self._clock, self._is = clock, behaviour or Behaviour()
        self._random = random.Random(self._is.seed)
        self._started_s: float | None = None
        self._alive_s, self._sends_readings = -math.inf, False
        self._index = self._readings = self._stalled = 0
        self._outbox: deque[tuple[float, bytes]] = deque()

    def sample_time_s(self, index: int) -> float:
        """Return the true time at which the sample `index` is taken."""
        assert self._started_s is not None
        even_s = index / self._is.rate_hz
        return self._started_s + even_s * (1 + self._is.drift_per_s * even_s / 2)

    def write(self, report: bytes) -> int:
        if self._is_unplugged():
            return -1
        command, now_s = _COMMANDS.get(bytes(report)), self._clock.now()
        if command is Command.START_WAVE and self._started_s is None:
            self._started_s = now_s
        if command in (Command.START_WAVE, Command.KEEP_ALIVE):
            self._alive_s = now_s
        elif command is Command.START_READINGS:
            self._sends_readings = True
        elif command is Command.STOP:
            self._alive_s = -math.inf
        if command in _REPLIES:
            self._outbox.append((now_s, with_checksum(_REPLIES[command])))
        return len(report)

    def read(self, max_length: int, timeout_ms: int) -> list[int]:
        if self._is_unplugged():
            raise OSError("read error")
        while not self._outbox and self._is_streaming():
            self._queue_report()
        wait_s = self._outbox[0][0] - self._clock.now() if self._outbox else math.inf
        self._clock.sleep(min(wait_s, timeout_ms / 1000))
        if wait_s > timeout_ms / 1000:
            return []
        return list(self._outbox.popleft()[1].ljust(REPORT_BYTES, b"\0")[:max_length])

    def close(self) -> None:
        self._outbox.clear()

    def _is_unplugged(self) -> bool:
        started_s = math.inf if self._started_s is None else self._started_s
        return self._clock.now() >= started_s + self._is.unplugged_at_s

    def _is_streaming(self) -> bool:
        deadline_s = self._alive_s + _KEEP_ALIVE_TIMEOUT_S
        return self._started_s is not None and self.sample_time_s(self._index) < deadline_s

    def _queue_report(self) -> None:
        """A report leaves with its third packet, so one that holds a reading leaves early."""
        packets: list[bytes] = []
        while len(packets) < 3:
            age_s = self.sample_time_s(self._index) - self.sample_time_s(0)
            packets += self._packets(age_s)
            self._index += 1
        stall_end_s = next((stop for start, stop in self._is.stalls if start <= age_s < stop), None)
        self._stalled = 0 if stall_end_s is None else self._stalled + 1
        overflows = self._is.backlog is not None and self._stalled > self._is.backlog
        if overflows or self._random.random() < self._is.lost_share:
            return
        delay_s = self._is.latency_s + self._is.jitter_s * self._random.expovariate(1)
        arrives_s = self.sample_time_s(0) + (stall_end_s or age_s + delay_s)
        self._outbox.append((arrives_s, b"".join(map(self._perhaps_corrupt, packets))))

    def _packets(self, age_s: float) -> list[bytes]:
        value = self._is.wave(self._index) if self._is.wave else self._pulse(age_s)
        wave = bytes([6, value, value // 8])
        high, low = divmod(self._is.hr_bpm, 128)
        reading = bytes([4 + 2 * high, low, self._is.spo2_percent, 0x7F, 0])
        if any(start <= age_s < stop for start, stop in self._is.finger_out):
            wave, reading = _NO_FINGER_WAVE, _NO_FINGER_READING
        bodies = [WAVE_HEAD + wave]
        if self._sends_readings and age_s >= self._readings + 1:
            self._readings += 1
            bodies.insert(0, READING_HEAD + reading)
        return [with_checksum(body) for body in bodies]

    def _pulse(self, age_s: float) -> int:
        phase = 2 * math.pi * self._is.hr_bpm / 60 * age_s
        return round(56 + 36 * math.sin(phase) + 14 * math.sin(2 * phase))

    def _perhaps_corrupt(self, packet: bytes) -> bytes:
        damaged = bytearray(packet)
        if self._random.random() < self._is.corrupt_share:
            damaged[self._random.randrange(len(packet))] ^= 1 << self._random.randrange(8)
        return bytes(damaged)
