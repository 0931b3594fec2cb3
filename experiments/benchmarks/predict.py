"""The whole `rppg predict` command against open-rppg, and on 1 and on 10 minutes of video.

python -m experiments.benchmarks.predict VIDEO --rival-python ENVIRONMENT_WITH_OPEN_RPPG/bin/python
"""

import itertools
import json
import os
import sys
import tempfile
from pathlib import Path

import av
import tyro

from experiments.benchmarks.timing import Taken, run_measured
from rppg_jax.cli.output import print_table

RIVAL = """
import json, sys, rppg
print(json.dumps({"hr_bpm": float(rppg.Model().process_video(sys.argv[1])["hr"])}))
"""


def looped(video: Path, minutes: int, folder: Path) -> Path:
    """The video's packets over and over, without encoding them again."""
    path = folder / f"{minutes}.avi"
    with av.open(str(video)) as source, av.open(str(path), "w") as copy:
        stream = source.streams.video[0]
        target, frames = (
            copy.add_stream_from_template(stream),
            60 * minutes * (stream.average_rate or 0),
        )
        stored = [(bytes(each), each.is_keyframe) for each in source.demux(stream) if each.size]
        for number, (data, key) in enumerate(
            itertools.islice(itertools.cycle(stored), int(frames))
        ):
            packet = av.Packet(data)
            packet.stream, packet.pts, packet.dts, packet.is_keyframe = target, number, number, key
            packet.time_base = 1 / (stream.average_rate or 1)  # type: ignore[assignment]
            copy.mux(packet)
    return path


def ours(video: Path) -> Taken:
    return run_measured(sys.executable, "-m", "rppg_jax", "predict", video, "--json")


def main(video: Path, /, rival_python: Path | None = None) -> None:
    """Print the time and peak memory of each run, and how many times ours each is."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = scratch
        runs = {"ours, first run": ours(video)}
        runs["ours"] = sorted(ours(video) for _ in range(3))[1]
        for minutes in (1, 10):
            runs[f"ours, looped to {minutes} min"] = ours(looped(video, minutes, Path(scratch)))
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
