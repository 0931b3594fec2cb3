"""Worker processes that hold one recording each, so that a death is pinned on that recording.

The standard library's pools fail every task, or hang, when one worker dies.
"""

import contextlib
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from data_tools.prepare.convert import Tick
from data_tools.prepare.job import Job, Outcome
from data_tools.reader import Entry
from rppg_jax.utils.processes import end_with_parent

# The workers already fill the cores; each library's own threads would only contend.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")


def core_count() -> int:
    """The cores that this process may use: on a cluster, fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    job: Job, entries: Sequence[Entry], workers: int, tick: Tick
) -> Generator[tuple[Entry, Outcome], None, None]:
    """Each entry's outcome, as it comes. With no workers, the work is done in this process."""
    if not workers:
        yield from ((entry, job(entry, tick)) for entry in entries)
        return
    waiting = deque(entries)
    busy: dict[Any, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                worker = _Worker(job, alone=workers == 1)
                busy[worker.pipe] = worker
                worker.give(waiting.popleft())
            for worker in [busy[pipe] for pipe in wait(list(busy))]:
                message = worker.receive()
                if isinstance(message, int):
                    tick(message)
                    continue
                finished = worker.entry
                if waiting and worker.process.is_alive():
                    worker.give(waiting.popleft())
                else:
                    busy.pop(worker.pipe).stop()
                yield finished, message
    finally:
        for worker in busy.values():
            worker.stop()


class _Worker:
    entry: Entry

    def __init__(self, job: Job, alone: bool) -> None:
        # Not forked: neither HDF5's handles nor FFmpeg's threads survive that.
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(job, other_end), daemon=True)
        limits = [] if alone else [name for name in _THREAD_LIMITS if name not in os.environ]
        os.environ.update(dict.fromkeys(limits, "1"))
        try:
            self.process.start()
        finally:
            for name in limits:
                del os.environ[name]
            other_end.close()

    def give(self, entry: Entry) -> None:
        self.entry = entry
        with contextlib.suppress(OSError):  # If it is dead, `receive` says so.
            self.pipe.send(entry)

    def receive(self) -> int | Outcome:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
        code = self.process.exitcode or 0
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        return Outcome(cause=f"its worker died ({how}); if memory ran out, pass fewer --workers")

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(job: Job, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    end_with_parent()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(job(pipe.recv(), pipe.send))
