"""One recording in progress: the queues between the devices' threads and the disk's."""

import math
from collections import deque
from typing import TypeVar

from recorder.camera.base import Shot
from recorder.camera.losses import LossFinder
from recorder.clock import Clock, Watchdog, Worker
from recorder.output.folder import FolderWriter
from recorder.oximeter.timing import Timed
from recorder.settings import Mode

Item = TypeVar("Item")

QUEUE_BYTES, QUEUE_S = 256 << 20, 10.0
DISK_PATIENCE_S = 30.0  # This bounds the queues of pulse samples and of losses, too.
# The pulse reaches past the frames at both ends, so that no reader has to extrapolate it.
PULSE_MARGIN_S = 0.1


def queue_frames(mode: Mode) -> int:
    """How many frames may wait in memory."""
    fitting = QUEUE_BYTES // (3 * mode.width * mode.height)
    return max(min(fitting, math.ceil(QUEUE_S * mode.fps)), 2)


def drain(queue: deque[Item]) -> list[Item]:
    """What is in the queue now; another thread may go on adding."""
    return [queue.popleft() for _ in range(len(queue))]


class Take:
    """Starts with its first frame. The `offer` methods never wait: a full queue loses the frame."""

    def __init__(
        self, writer: FolderWriter, mode: Mode, seconds: float | None, clock: Clock
    ) -> None:
        self.frames_lost = 0
        self.is_full = False
        self._writer, self._clock = writer, clock
        # Half a frame less, so that rounding does not decide whether the last one counts.
        self._length_s = math.inf if seconds is None else max(seconds - 0.5 / mode.fps, 0)
        self._first_s: float | None = None
        self._last_s = self._pulse_s = -math.inf
        self._capacity = queue_frames(mode)
        self._frames: deque[Shot] = deque()
        self._losses: deque[float] = deque()
        self._pulse: deque[Timed] = deque()
        self._finder = LossFinder()
        self._is_closing = False
        self._steps = 0
        self._watchdog = Watchdog(clock, DISK_PATIENCE_S)
        self._worker = Worker(clock, self._write, writer.close)
        self._worker.start()

    @property
    def elapsed_s(self) -> float:
        return 0.0 if self._first_s is None else self._last_s - self._first_s

    @property
    def backlog(self) -> int:
        return len(self._frames)

    @property
    def has_all_pulse(self) -> bool:
        return self._pulse_s >= self._last_s + PULSE_MARGIN_S

    def offer_frame(self, shot: Shot) -> None:
        if self.is_full:
            return
        first_s = shot.time_s if self._first_s is None else self._first_s
        if shot.time_s - first_s > self._length_s:
            # The frame after the end shows whether any were lost just before the end.
            lost_s = self._finder.push(shot.time_s) + self._finder.finish()
            self._lose([time_s for time_s in lost_s if time_s - first_s <= self._length_s])
            self.is_full = True
            return
        self._last_s, self._first_s = shot.time_s, first_s
        if is_kept := len(self._frames) < self._capacity:
            self._frames.append(shot)
        self._lose(self._finder.push(shot.time_s, is_kept))

    def offer_pulse(self, timed: Timed) -> None:
        # Packets come well after their time, so the first frame is here before any that matter.
        if self._first_s is None or timed.time_s < self._first_s - PULSE_MARGIN_S:
            return
        if not (self.is_full and self.has_all_pulse):
            self._pulse.append(timed)
            self._pulse_s = timed.time_s

    def end_frames(self) -> None:
        """Call this once the camera's thread has stopped."""
        self.is_full = True
        self._lose(self._finder.finish())

    def fault(self) -> Exception | None:
        if not self._worker.done and self._watchdog.is_stuck(self._steps):
            return TimeoutError(f"the disk has not responded for {DISK_PATIENCE_S:g} s")
        return self._worker.error

    def close(self) -> Exception | None:
        """Write all that waits; give the fault if that fails."""
        self._is_closing = True
        while not self._worker.done and not isinstance(self.fault(), TimeoutError):
            self._clock.sleep(0.01)
        return self.fault()

    def _lose(self, times_s: list[float]) -> None:
        self.frames_lost += len(times_s)
        self._losses.extend(times_s)

    def _write(self) -> bool:
        is_last_round = self._is_closing and not self._frames
        self._writer.write_pulse(drain(self._pulse))
        self._writer.write_losses(drain(self._losses))
        if self._frames:
            self._writer.write_frame(self._frames.popleft())
        else:
            self._clock.sleep(0.01)
        self._steps += 1
        return not is_last_round
