"""Asking the loop to save or to stop, at a step that all processes agree on."""

import enum
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Action(enum.IntEnum):
    """Each process sends one along with its rows of the batch, and the highest wins."""

    NONE = 0
    SAVE = 1
    STOP = 2


class Preemption:
    def __init__(self, save_every_s: float) -> None:
        self.stop_signal: int | None = None
        self._save_every_s = save_every_s
        self.saved()

    def saved(self) -> None:
        self._save_at_s = time.monotonic() + self._save_every_s

    def take(self) -> Action:
        if self.stop_signal is not None:
            return Action.STOP
        if time.monotonic() < self._save_at_s:
            return Action.NONE
        self.saved()
        return Action.SAVE

    @contextmanager
    def listening(self) -> Iterator[None]:
        """SIGTERM and Ctrl-C become a stop at the next step; a second Ctrl-C stops at once."""

        def note(number: int, _frame: object) -> None:
            if number == signal.SIGINT and self.stop_signal is not None:
                raise KeyboardInterrupt
            self.stop_signal = number

        numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
