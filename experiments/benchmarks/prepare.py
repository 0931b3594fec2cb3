"""`prepare`'s time as a multiple of decoding alone, and its peak memory as a dataset grows.

    python -m experiments.benchmarks.prepare [--seconds 20] [--detector haar]

The video is a swaying portrait with sensor noise, at 640x480, in three lossless codecs.
"""

import statistics
import tempfile
from pathlib import Path

import av
import cv2
import numpy as np
import tyro
from matplotlib import cbook

from data_tools import Settings, prepare_dataset
from experiments.benchmarks.looping import looped
from experiments.benchmarks.timing import RPPG, elapsed_s, run_measured
from rppg_jax import write_wave
from rppg_jax.cli import print_table
from rppg_jax.video import MAX_THREADS

GROWTH = 10
CODECS: dict[str, dict] = {
    "FFV1": {"codec": "ffv1", "pix_fmt": "bgr0"},
    "H.264, lossless": {"codec": "libx264rgb", "pix_fmt": "rgb24", "options": {"qp": "0"}},
    "Ut Video": {"codec": "utvideo", "pix_fmt": "gbrp"},
}


def write_portrait(
    path: Path, seconds: float, codec: str, pix_fmt: str, options: dict | None = None
) -> None:
    """A face of about 180 px, which sways by 8 px, under noise of one grey level."""
    photo = np.asarray(cv2.imread(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))))
    still = cv2.GaussianBlur(photo[..., ::-1].astype(np.float32) * 0.8 + 16, (0, 0), 0.6)
    random = np.random.default_rng(0)
    with av.open(str(path), "w") as video:
        stream = video.add_stream(codec, 30, options)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height, stream.pix_fmt = 640, 480, pix_fmt
        for time_s in np.arange(round(30 * seconds)) / 30:
            x, y = 8 * np.sin(1.45 * time_s), 3 * np.sin(0.82 * time_s)
            move = np.array([[0.9, 0, 82 + x], [0, 0.9, 31 + y]])
            frame = cv2.warpAffine(still, move, (640, 480), borderValue=(90, 100, 120))
            noisy = (frame + random.standard_normal(frame.shape, np.float32)).round().clip(0, 255)
            video.mux(stream.encode(av.VideoFrame.from_ndarray(noisy.astype(np.uint8), "rgb24")))
        video.mux(stream.encode())


def write_manifest(video: Path, seconds: float, recordings: int) -> Path:
    times_s = np.arange(0, seconds + 1, 1 / 60)
    write_wave(
        video.with_suffix(".csv"), times_s, np.sin(2 * np.pi * 1.2 * times_s), overwrite=True
    )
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
        prepare_dataset("manifest", manifest, out, Settings(detector=detector), workers=0)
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
            write_portrait(short, seconds, **encoding)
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
