"""A first run of the whole `rppg predict` command against open-rppg, and on longer videos.

python -m experiments.benchmarks.predict VIDEO --rival-python ENVIRONMENT_WITH_OPEN_RPPG/bin/python

Each of our runs has an empty cache and a read-only home. BlazeFace is timed too if RPPG_FACE_MODEL
names its file. Python must be able to keep `.pyc` files, as it has them after `pip install`.
"""

import json
import os
import statistics
import tempfile
from pathlib import Path
from unittest import mock

import tyro

from experiments.benchmarks.looping import looped
from experiments.benchmarks.timing import RPPG, Taken, run_measured
from rppg_jax.cli import print_table

OPEN_RPPG = """
import json, os, sys
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import rppg
print(json.dumps({"hr_bpm": float(rppg.Model().process_video(sys.argv[1])["hr"])}))
"""


def first_run(video: Path, detector: str = "haar") -> Taken:
    with tempfile.TemporaryDirectory() as home:
        Path(home).chmod(0o500)
        caches = ("JAX_COMPILATION_CACHE_DIR", "RPPG_CACHE_DIR", "XDG_CACHE_HOME")
        fresh = {name: value for name, value in os.environ.items() if name not in caches}
        with mock.patch.dict(os.environ, fresh | {"HOME": home}, clear=True):
            return run_measured(*RPPG, "predict", video, "--detector", detector, "--json")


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
        rounds: How many times to run with each detector.
        minutes: The lengths to which the video is looped.
    """
    detectors = ["haar", "mediapipe"] if "RPPG_FACE_MODEL" in os.environ else ["haar"]
    first_run(video)  # Not counted: it reads the libraries from the disk.
    runs: dict[str, list[Taken]] = {}
    for detector in detectors * rounds:
        runs.setdefault(f"ours, {detector}", []).append(first_run(video, detector))
    with tempfile.TemporaryDirectory() as scratch:
        for length in minutes:
            longer = looped(video, 60 * length, Path(scratch, f"{length}.avi"))
            runs[f"ours, looped to {length} min"] = [first_run(longer)]
    if rival_python:
        runs["open-rppg"] = [run_measured(rival_python, "-c", OPEN_RPPG, video)]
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
