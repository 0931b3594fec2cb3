"""The whole of `predict` on the two real recordings, as they are and recompressed with H.264.

python -m experiments.recompressed DATA skinmix skinmix-v1 pos

DATA holds PhysRecorder's example as `recording/p001/v01`, and VitalLens's sample as `second_face`.
"""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
import tyro

import rppg_jax
from experiments.encoders import encode, h264
from experiments.model_card import judge
from rppg_jax.cli import progress
from rppg_jax.experiments import markdown_table


def recordings(data: Path) -> Iterator[tuple[str, Path, np.ndarray]]:
    """Each one's name, its video, and the finger's wave at each frame."""
    first, second = data / "recording/p001/v01", data / "second_face"
    frames_s = np.loadtxt(first / "frames_timestamp.csv", delimiter=",", skiprows=1)[:, 1]
    finger = np.interp(frames_s, *rppg_jax.read_wave(first / "BVP.csv"))
    yield "PhysRecorder", first / "video_ZIP_RAW_BGRA.avi", finger
    finger = np.genfromtxt(second / "vitals.csv", delimiter=",", names=True)["ppg"]
    yield "VitalLens", second / "video.mp4", finger


def recompressed(video: Path, crf: int, out: Path, preset: str = "medium") -> Path:
    """As `ffmpeg -crf` would do it."""
    if not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        with av.open(str(video)) as source:
            stream = source.streams.video[0]
            frames = (frame.to_ndarray(format="rgb24") for frame in source.decode(stream))
            fps, encoder = float(stream.average_rate or 30), h264(crf, preset=preset)
            encode(frames, fps, encoder, out.with_suffix(".partial"))
        out.with_suffix(".partial").replace(out)
    return out


def main(
    data: Path,
    models: list[str],
    /,
    crfs: tuple[int, ...] = (18, 23, 28),
    cache: Path = Path("recompressed"),
    detector: str = "mediapipe",
    preset: str = "medium",
) -> None:
    """Print each model's error against the finger's rate, and its waveform r."""
    predictors, rows = {model: rppg_jax.load(model) for model in models}, []
    cases = [(*recording, crf) for recording in recordings(data) for crf in (None, *crfs)]
    for name, original, finger, crf in progress(cases, label="recordings", unit="video"):
        copy = cache / f"{name}-{preset}-{crf}.mkv"
        video = original if crf is None else recompressed(original, crf, copy, preset)
        rows.append({"Recording": name, "Video": "original" if crf is None else f"CRF {crf}"})
        for model, predictor in predictors.items():
            found = rppg_jax.measure(video, predictor, detector=detector)
            answer = judge(found, found.times_s, found.bvp, finger)
            verdict = "" if answer.reliable else ", unreliable"
            rows[-1][model] = f"{answer.error_bpm:.1f} bpm, r {answer.waveform_r:.3f}{verdict}"
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
