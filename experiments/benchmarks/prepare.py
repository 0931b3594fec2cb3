"""`prepare`'s time as a multiple of decoding alone, and its peak memory as a dataset grows.

    python -m experiments.benchmarks.prepare [--seconds 20] [--detector auto]

The video is a made-up face with sensor noise, 640x480, in FFV1. Run it on an idle Unix machine.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import av
import numpy as np
import tyro

from data_tools.prepare import Settings, prepare
from rppg_jax.cli.output import print_fields, print_table
from rppg_jax.video.container import MAX_THREADS
from rppg_jax.waves import write_wave

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.support.videos import pulse_wave, write_face_video

GROWTH = 10
# A process starts with its parent's peak as its own, so a small one stands between.
PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def repeat_video(source: Path, target: Path, times: int) -> None:
    """The same packets over and over, without encoding them again."""
    with av.open(str(target), "w") as output:
        stream, count = None, 0
        for _ in range(times):
            with av.open(str(source)) as video:
                stream = stream or output.add_stream_from_template(video.streams.video[0])
                for packet in (each for each in video.demux(video=0) if each.size):
                    packet.stream, packet.pts, packet.dts = stream, count, count
                    output.mux(packet)
                    count += 1


def write_manifest(video: Path, seconds: float, recordings: int) -> Path:
    times_s = np.arange(0, seconds + 1, 1 / 60)
    write_wave(video.with_suffix(".csv"), times_s, pulse_wave(times_s, 72), overwrite=True)
    rows = [f"r{row},{video.name},{video.stem}.csv,s{row}\n" for row in range(recordings)]
    path = video.with_name(f"{video.stem}_{recordings}.csv")
    path.write_text("".join(["name,video,pulse,subject\n", *rows]))
    return path


def decode(path: Path) -> None:
    """With as many threads as `prepare` gives the decoder, and no colour conversion."""
    with av.open(str(path)) as video:
        video.streams.video[0].thread_type = "AUTO"
        video.streams.video[0].thread_count = min(os.cpu_count() or 1, MAX_THREADS)
        for _ in video.decode(video=0):
            pass


def elapsed_s(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def peak_mb(manifest: Path, detector: str) -> float:
    """Of the largest process of the whole command, with one worker."""
    out = manifest.with_suffix(".h5")
    command = [sys.executable, "-m", "rppg_jax", "prepare", "manifest", str(manifest)]
    flags = ["--out", str(out), "--detector", detector, "--workers", "1"]
    peak = int(subprocess.check_output([sys.executable, "-c", PEAK_OF_COMMAND, *command, *flags]))
    out.unlink()
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main(seconds: float = 20, rounds: int = 3, detector: str = "auto") -> None:
    """Print the median times of alternating rounds in one process, then the peaks.

    Args:
        seconds: The length of the base recording.
        rounds: Of each timing.
        detector: The face detector.
    """
    with tempfile.TemporaryDirectory() as scratch:
        short, long, out = (Path(scratch) / name for name in ("short.avi", "long.avi", "out.h5"))
        write_face_video(
            short, codec="ffv1", size=(480, 640), face_px=180, seconds=seconds, motion=8
        )
        repeat_video(short, long, GROWTH)
        base = write_manifest(short, seconds, 1)

        def prepare_anew() -> None:
            prepare("manifest", base, out, Settings(detector=detector), workers=0)
            out.unlink()

        prepare_anew()  # Imports are paid once for a whole dataset.
        pairs = [(elapsed_s(lambda: decode(short)), elapsed_s(prepare_anew)) for _ in range(rounds)]
        decode_s, prepare_s = map(statistics.median, zip(*pairs, strict=True))
        print_fields({"decode_s": decode_s, "prepare_s": prepare_s, "ratio": prepare_s / decode_s})
        cases = {
            "base": base,
            f"{GROWTH}x the recordings": write_manifest(short, seconds, GROWTH),
            f"{GROWTH}x the length": write_manifest(long, GROWTH * seconds, 1),
        }
        peaks = {name: peak_mb(manifest, detector) for name, manifest in cases.items()}
    print_table(
        [{"case": k, "peak_mb": mb, "ratio": mb / peaks["base"]} for k, mb in peaks.items()]
    )


if __name__ == "__main__":
    tyro.cli(main)
