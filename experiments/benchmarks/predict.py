"""The whole `rppg predict` command against open-rppg, and on 1 and on 10 minutes of video.

python -m experiments.benchmarks.predict VIDEO --rival-python ENVIRONMENT_WITH_OPEN_RPPG/bin/python

BlazeFace is timed too if RPPG_FACE_MODEL names its file. Python must be able to keep `.pyc` files.
"""

import contextlib
import json
import os
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from unittest import mock

import tyro

from experiments.benchmarks.looping import looped
from experiments.benchmarks.timing import RPPG, Taken, run_measured
from rppg_jax.cli import print_table

OPEN_RPPG = """
import json, sys, rppg
print(json.dumps({"hr_bpm": float(rppg.Model().process_video(sys.argv[1])["hr"])}))
"""


def _children(process: str) -> Iterator[str]:
    for listing in Path("/proc", process).glob("task/*/children"):
        yield from listing.read_text().split()


def _peaks_mb(process: str) -> Iterator[tuple[str, float]]:
    """The peak resident memory of each of its descendants. Linux only."""
    for child in _children(process):
        if peak := Path("/proc", child, "status").read_text().partition("VmHWM:")[2]:
            yield child, int(peak.split()[0]) * 1024 / 1e6
        yield from _peaks_mb(child)


def _run_with_children(*command: object) -> Taken:
    """As `run_measured`, but the memory is the sum over the command's processes."""
    peaks_mb: dict[str, float] = {}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_measured, *command)
        while wait([running], timeout=0.2).not_done:
            with contextlib.suppress(OSError):  # A process has just ended.
                for watcher in _children("self"):
                    peaks_mb.update(_peaks_mb(watcher))
    taken = running.result()
    return taken._replace(peak_mb=max(taken.peak_mb, sum(peaks_mb.values())))


def ours(video: Path, detector: str = "haar") -> Taken:
    return _run_with_children(*RPPG, "predict", video, "--detector", detector, "--json")


def main(
    video: Path,
    /,
    rival_python: Path | None = None,
    rounds: int = 5,
    minutes: tuple[int, ...] = (1, 10),
) -> None:
    """Print the median time, its range and the peak memory, and their ratios to ours with Haar.

    Args:
        video: The video to measure.
        rival_python: The interpreter of an environment with open-rppg.
        rounds: How many times to run with each detector, after the first run has compiled.
        minutes: The lengths to which the video is looped.
    """
    detectors = ["haar", "mediapipe"] if "RPPG_FACE_MODEL" in os.environ else ["haar"]
    with tempfile.TemporaryDirectory() as scratch:
        empty = {"RPPG_CACHE_DIR": scratch, "JAX_COMPILATION_CACHE_DIR": f"{scratch}/xla"}
        with mock.patch.dict(os.environ, empty):
            runs = {"ours, first run": [ours(video)]}
            for detector in detectors * rounds:
                runs.setdefault(f"ours, {detector}", []).append(ours(video, detector))
            for length in minutes:
                longer = looped(video, 60 * length, Path(scratch, f"{length}.avi"))
                runs[f"ours, looped to {length} min"] = [ours(longer)]
    if rival_python:
        runs["open-rppg"] = [_run_with_children(rival_python, "-c", OPEN_RPPG, video)]
    seconds = {name: [taken.seconds for taken in each] for name, each in runs.items()}
    median_s = {name: statistics.median(each) for name, each in seconds.items()}
    peak_mb = {name: max(taken.peak_mb for taken in each) for name, each in runs.items()}
    print_table(
        [
            {
                "run": name,
                "hr_bpm": json.loads(each[0].printed.splitlines()[-1])["hr_bpm"],
                "seconds": median_s[name],
                "min_s": min(seconds[name]),
                "max_s": max(seconds[name]),
                "peak_mb": peak_mb[name],
                "time_ratio": median_s[name] / median_s["ours, haar"],
                "memory_ratio": peak_mb[name] / peak_mb["ours, haar"],
            }
            for name, each in runs.items()
        ]
    )


if __name__ == "__main__":
    tyro.cli(main)
