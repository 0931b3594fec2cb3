"""The one clock of a session, and the threads that wait on it."""

import math
import threading
import time
from collections.abc import Callable


class Clock:
    """A monotonic clock in Unix seconds, anchored to the wall clock once.

    Every wait in this package goes through `sleep`, so a test can swap in virtual time.
    """

    def __init__(self) -> None:
        # On Windows `time.monotonic` may tick only every 16 ms. On Linux the two are one clock.
        self._anchor_s = time.time() - time.perf_counter()

    def now(self) -> float:
        """Return the current time, in Unix seconds."""
        return self.from_counter(time.perf_counter())

    def from_counter(self, counter_s: float) -> float:
        """Convert a monotonic counter value, such as a Linux frame timestamp, to Unix seconds."""
        return self._anchor_s + counter_s

    def sleep(self, seconds: float) -> None:
        """Wait for `seconds`."""
        time.sleep(max(seconds, 0))

    def spawn(self, work: Callable[[], None]) -> None:
        """Run `work` in a background thread."""
        # A daemon, so that a hung driver cannot keep the process alive.
        threading.Thread(target=work, daemon=True).start()


def start_clock() -> Clock:
    return Clock()


class Worker:
    """Repeats `step` in a thread until it is stopped, fails or returns False; then `finish`."""

    def __init__(self, clock: Clock, step: Callable[[], bool], finish: Callable[[], None]) -> None:
        self.done = False
        self.error: Exception | None = None
        self._clock, self._step, self._finish = clock, step, finish
        self._stopping = False

    def start(self) -> None:
        self._clock.spawn(self._run)

    def stop(self, patience_s: float = 2.0) -> None:
        self._stopping = True
        deadline_s = self._clock.now() + patience_s
        while not self.done and self._clock.now() < deadline_s:
            self._clock.sleep(0.01)

    def _run(self) -> None:
        for part in (self._repeat, self._finish):
            try:
                part()
            except Exception as error:  # For the main thread to report.
                self.error = self.error or error
        self.done = True

    def _repeat(self) -> None:
        while not self._stopping and self._step():
            pass


class Watchdog:
    """Tells when a count has stood still. Time in which the watcher itself was frozen is spared."""

    _LONGEST_GLANCE_S = 0.5

    def __init__(self, clock: Clock, patience_s: float) -> None:
        self._clock, self._patience_s = clock, patience_s
        self._count, self._still_s, self._glanced_s = math.nan, 0.0, clock.now()

    def is_stuck(self, count: float) -> bool:
        now_s = self._clock.now()
        waited_s = min(now_s - self._glanced_s, self._LONGEST_GLANCE_S)
        self._still_s = self._still_s + waited_s if count == self._count else 0.0
        self._count, self._glanced_s = count, now_s
        return self._still_s > self._patience_s
