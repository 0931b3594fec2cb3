"""`prepare`'s time as a multiple of decoding alone, and its peak memory as a dataset grows.

    python -m experiments.benchmarks.prepare [--seconds 20] [--detector haar]

The video is a swaying portrait with sensor noise, at 640x480, in three lossless codecs.
"""

import statistics
import tempfile
from pathlib import Path

import av
import numpy as np
import tyro

from data_tools.prepare import Settings, prepare
from experiments.benchmarks.looping import looped
from experiments.benchmarks.timing import RPPG, elapsed_s, run_measured
from rppg_jax.cli.output import print_table
from rppg_jax.video.container import MAX_THREADS
from rppg_jax.waves import write_wave
from tests.support.videos import pulse_wave, write_face_video

GROWTH = 10
CODECS: dict[str, dict] = {
    "FFV1": {"codec": "ffv1"},
    "H.264, lossless": {"codec": "libx264rgb", "pix_fmt": "rgb24", "options": {"qp": "0"}},
    "Ut Video": {"codec": "utvideo"},
}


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
        video.streams.video[0].thread_count = MAX_THREADS
        for _ in video.decode(video=0):
            pass


def times(video: Path, seconds: float, rounds: int, detector: str) -> dict[str, float]:
    """The medians of alternating rounds in this process."""
    manifest, out = write_manifest(video, seconds, 1), video.with_suffix(".h5")

    def prepare_anew() -> None:
        prepare("manifest", manifest, out, Settings(detector=detector), workers=0)
        out.unlink()

    prepare_anew()  # Imports are paid once for a whole dataset.
    pairs = [(elapsed_s(lambda: decode(video)), elapsed_s(prepare_anew)) for _ in range(rounds)]
    decode_s, prepare_s = map(statistics.median, zip(*pairs, strict=True))
    return {"decode_s": decode_s, "prepare_s": prepare_s, "ratio": prepare_s / decode_s}


def peak_mb(manifest: Path, detector: str) -> float:
    """Of the largest process of the whole command, with one worker."""
    out = manifest.with_suffix(".h5")
    flags = ["--out", out, "--detector", detector, "--workers", 1]
    taken = run_measured(*RPPG, "prepare", "manifest", manifest, *flags)
    out.unlink()
    return taken.peak_mb


def main(seconds: float = 20, rounds: int = 3, detector: str = "haar") -> None:
    """Print the times for each codec, then the peaks for the last one.

    Args:
        seconds: The length of the base recording.
        rounds: Of each timing.
        detector: The face detector.
    """
    with tempfile.TemporaryDirectory() as scratch:
        short, rows = Path(scratch, "short.avi"), []
        for name, encoding in CODECS.items():
            scene = {"size": (480, 640), "face_px": 180, "seconds": seconds, "motion": 8}
            write_face_video(short, **scene, **encoding)
            rows.append({"codec": name, **times(short, seconds, rounds, detector)})
        print_table(rows)
        long = looped(short, GROWTH * seconds, Path(scratch, "long.avi"))
        cases = {
            "base": write_manifest(short, seconds, 1),
            f"{GROWTH}x the recordings": write_manifest(short, seconds, GROWTH),
            f"{GROWTH}x the length": write_manifest(long, GROWTH * seconds, 1),
        }
        peaks = {name: peak_mb(manifest, detector) for name, manifest in cases.items()}
    print_table(
        [{"case": k, "peak_mb": mb, "ratio": mb / peaks["base"]} for k, mb in peaks.items()]
    )


if __name__ == "__main__":
    tyro.cli(main)
