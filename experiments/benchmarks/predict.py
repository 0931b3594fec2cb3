"""The whole `rppg predict` command against open-rppg, and on 1 and on 10 minutes of video.

python -m experiments.benchmarks.predict VIDEO --rival-python ENVIRONMENT_WITH_OPEN_RPPG/bin/python
"""

import json
import os
import tempfile
from pathlib import Path

import tyro

from experiments.benchmarks.looping import looped
from experiments.benchmarks.timing import RPPG, Taken, run_measured
from rppg_jax.cli import print_table

RIVAL = """
import json, sys, rppg
print(json.dumps({"hr_bpm": float(rppg.Model().process_video(sys.argv[1])["hr"])}))
"""


def ours(video: Path) -> Taken:
    return run_measured(*RPPG, "predict", video, "--detector", "haar", "--json")


def main(video: Path, /, rival_python: Path | None = None) -> None:
    """Print the time and peak memory of each run, and how many times ours each is."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = scratch
        runs = {"ours, first run": ours(video)}
        runs["ours"] = sorted(ours(video) for _ in range(3))[1]
        for minutes in (1, 10):
            longer = looped(video, 60 * minutes, Path(scratch, f"{minutes}.avi"))
            runs[f"ours, looped to {minutes} min"] = ours(longer)
        if rival_python:
            del os.environ["JAX_COMPILATION_CACHE_DIR"]  # It runs as its users get it.
            runs["open-rppg"] = run_measured(rival_python, "-c", RIVAL, video)
    print_table(
        [
            {
                "run": name,
                "hr_bpm": json.loads(taken.printed.splitlines()[-1])["hr_bpm"],
                "seconds": taken.seconds,
                "peak_mb": taken.peak_mb,
                "time_ratio": taken.seconds / runs["ours"].seconds,
                "memory_ratio": taken.peak_mb / runs["ours"].peak_mb,
            }
            for name, taken in runs.items()
        ]
    )


if __name__ == "__main__":
    tyro.cli(main)
