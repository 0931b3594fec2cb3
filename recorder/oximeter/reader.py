"""A running oximeter: start, keep alive, read, stop."""

import contextlib
from collections import deque
from collections.abc import Callable

from recorder.clock import Clock, Watchdog, Worker
from recorder.oximeter.protocol import (
    REPORT_BYTES,
    Command,
    Damage,
    Device,
    Reading,
    Sample,
    command_report,
    parse_report,
)
from recorder.oximeter.timing import SampleTimer, Timed
from rppg_jax.utils.errors import InputError

KEEP_ALIVE_S = 4.0  # Under the five seconds that are known to work.
SILENCE_S = 5.0
_READ_TIMEOUT_MS = 100
_TRACE_SAMPLES = 360
_SETTLING_SAMPLES = 75  # By then the timer has learnt this device's rate.
# The two questions change nothing; they are the shortest opening that is known to work.
_OPENING = (Command.ASK_USER, Command.ASK_MODEL, Command.START_WAVE, Command.START_READINGS)
_UNPLUGGED = "was unplugged or switched off; check its cable and battery"


class Oximeter:
    """Reads in its own thread, and hands each timed packet to `listener`.

    Attributes:
        trace: The latest values, for display; None where the finger was out.
    """

    def __init__(self, device: Device, clock: Clock, backlog: int | None = None) -> None:
        self.listener: Callable[[Timed], None] | None = None
        self.trace: deque[int | None] = deque(maxlen=_TRACE_SAMPLES)
        self.reading = Reading(None, None)
        self._device, self._clock, self._timer = device, clock, SampleTimer(backlog)
        self._received = self._timed = 0
        self._silence = Watchdog(clock, SILENCE_S)
        self._alive_s: float | None = None
        self.worker = Worker(clock, self._step, self._finish)
        self.worker.start()

    @property
    def is_ready(self) -> bool:
        return self._timed >= _SETTLING_SAMPLES

    @property
    def finger_is_out(self) -> bool:
        return bool(self.trace) and self.trace[-1] is None

    def close(self) -> None:
        self.worker.stop()

    def _step(self) -> bool:
        try:
            self._keep_streaming()
            report = self._device.read(REPORT_BYTES, _READ_TIMEOUT_MS)
        except OSError:
            raise InputError("oximeter", _UNPLUGGED) from None
        if report:
            self._take(self._clock.now(), bytes(report))
        self._hand_over(self._clock.now())
        if self._silence.is_stuck(self._received):
            raise InputError("oximeter", f"sent no pulse for {SILENCE_S:g} s; check that it is on")
        return True

    def _keep_streaming(self) -> None:
        if self._alive_s is None:
            for command in _OPENING:
                self._clock.sleep(0.02)
                self._send(command)
            self._alive_s = self._clock.now()
        elif self._clock.now() - self._alive_s >= KEEP_ALIVE_S:
            self._send(Command.KEEP_ALIVE)
            self._alive_s = self._clock.now()

    def _send(self, command: Command) -> None:
        if self._device.write(command_report(command)) < 0:  # hidapi does not raise here.
            raise OSError("write failed")

    def _take(self, arrived_s: float, report: bytes) -> None:
        packets = parse_report(report)
        for packet in packets:
            if isinstance(packet, Sample):
                self.trace.append(packet.value)
                self._received += 1
            elif isinstance(packet, Reading):
                self.reading = packet
        # Noise and replies say nothing of when samples were taken.
        if not all(isinstance(packet, Damage) for packet in packets):
            self._timer.add(arrived_s, packets)

    def _hand_over(self, now_s: float) -> None:
        for timed in self._timer.release(now_s):
            self._timed += 1
            if listener := self.listener:
                listener(timed)

    def _finish(self) -> None:
        self._hand_over(float("inf"))
        with contextlib.suppress(OSError):
            self._send(Command.STOP)
        self._device.close()
