"""Timing that the benchmarks share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

RPPG = (sys.executable, "-m", "rppg_jax")


class Timing(NamedTuple):
    seconds: float
    # Processor time over wall time.
    busy_cores: float


def timed_once(work: Callable[[], object]) -> Timing:
    started_s, used_s = time.perf_counter(), time.process_time()
    work()
    seconds = time.perf_counter() - started_s
    return Timing(seconds, (time.process_time() - used_s) / seconds)


def timed(work: Callable[[], object], rounds: int = 5) -> Timing:
    """Medians, after one round that is not counted: it compiles, and fills the caches."""
    work()
    timings = [timed_once(work) for _ in range(rounds)]
    return Timing(*map(statistics.median, zip(*timings, strict=True)))


def elapsed_s(work: Callable[[], object]) -> float:
    return timed_once(work).seconds


def per_second(work: Callable[[], float]) -> float:
    """The amount that `work` says it did, over the time that it took."""
    amounts: list[float] = []
    seconds = elapsed_s(lambda: amounts.append(work()))
    return amounts[0] / seconds


def median_s(work: Callable[[], object], rounds: int = 5) -> float:
    return timed(work, rounds).seconds


class Taken(NamedTuple):
    seconds: float
    peak_mb: float
    printed: str


# A child inherits its parent's peak memory, so a small interpreter stands in between.
_WATCHER = """
import resource, subprocess, sys, time
started_s = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started_s, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_measured(*command: object) -> Taken:
    """The wall time and the peak resident memory of a whole command. Unix only."""
    watched = [sys.executable, "-c", _WATCHER, *map(str, command)]
    done = subprocess.run(watched, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    printed, _, figures = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, figures.split())
    return Taken(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, printed)
