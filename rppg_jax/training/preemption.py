"""Asking the loop to save or to stop, at a step that all processes agree on."""

import enum
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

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
        """SIGTERM and Ctrl-C become a stop at the next step; a second Ctrl-C stops at once.

        Under submitit, SIGTERM only asks for a save: the job must live until submitit requeues it.
        """

        def note(number: int, frame: FrameType | None) -> None:
            earlier = before[number]
            if callable(earlier) and getattr(earlier, "__module__", "").startswith("submitit."):
                self._save_at_s = 0.0
                earlier(number, frame)
                return
            if number == signal.SIGINT and self.stop_signal is not None:
                raise KeyboardInterrupt
            self.stop_signal = number

        numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before: dict[int, Any] = {number: signal.getsignal(number) for number in numbers}
        for number in numbers:
            signal.signal(number, note)
        try:
            yield
        finally:
            for number in numbers:
                signal.signal(number, before[number] or signal.SIG_DFL)
