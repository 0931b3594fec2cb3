"""Ctrl-C and other signals as a request, so that files are closed and devices stopped first."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass

_REASONS = {"SIGINT": "Ctrl-C", "SIGTERM": "SIGTERM", "SIGHUP": "SIGHUP", "SIGBREAK": "Ctrl-Break"}


@dataclass
class StopRequest:
    """`by` names what asked to stop, once something has."""

    by: str | None = None


@contextlib.contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Within the block, a first signal only sets the request. A second Ctrl-C interrupts."""
    request = StopRequest()

    def handle(number: int, _: object) -> None:
        if number == signal.SIGINT and request.by == _REASONS["SIGINT"]:
            raise KeyboardInterrupt
        request.by = _REASONS[signal.Signals(number).name]

    with contextlib.ExitStack() as restore:
        is_main = threading.current_thread() is threading.main_thread()
        for number in (getattr(signal, n) for n in _REASONS if is_main and hasattr(signal, n)):
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # nohup.
                restore.callback(signal.signal, number, signal.signal(number, handle))
        yield request
