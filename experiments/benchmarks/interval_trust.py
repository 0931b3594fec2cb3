"""How often `predict` calls a right answer reliable, and whether it ever calls a wrong one so.

    python -m experiments.benchmarks.interval_trust skinmix pos --data FOLDER
    python -m experiments.benchmarks.interval_trust skinmix --tapes TAPE.h5...

FOLDER holds recording/p001/v01 and second_face, whose videos are read as they are and recompressed.
They only check the thresholds of rppg_jax/inference/trust.py. Those are set on simulated faces, in
the tapes that `experiments.train_shipped` makes, and on `experiments.portraits --half pick`.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import av
import h5py
import numpy as np
import tyro

import rppg_jax
from experiments.benchmarks.interval_calibration import rate_figures
from experiments.encoders import encode, h264
from experiments.real_recording import VIDEOS, finger_waves
from rppg_jax import Predictor
from rppg_jax.cli import print_table, progress
from rppg_jax.eval import Vitals, find_beats
from rppg_jax.inference import face_vitals, read_waveform
from rppg_jax.video import Box, FrameBlock, area_crop, face_crops

FPS, CROP_PX, PIECE_S = 30, 32, 10
CRFS = (18, 23, 28)


class Clip(NamedTuple):
    """Face crops, and the true pulse at each frame; that is flat if there is none."""

    case: str
    frames: FrameBlock
    pulse: np.ndarray

    def and_pieces(self) -> Iterator["Clip"]:
        """The whole clip, and its first and last seconds."""
        yield self._replace(case=f"{self.case}, whole")
        for part in (slice(PIECE_S * FPS), slice(-PIECE_S * FPS, None)):
            frames = FrameBlock(*(values[part] for values in self.frames[:3]))
            yield Clip(f"{self.case}, {PIECE_S} s", frames, self.pulse[part])

    @property
    def true_bpm(self) -> float:
        beats_s = find_beats(self.frames.times_s, self.pulse).times_s
        return 60 / np.diff(beats_s).mean() if len(beats_s) > 1 else np.nan

    def read(self, predictor: Predictor) -> Vitals:
        whole, spec = Box(0, 0, *self.frames.pixels.shape[1:3]), predictor.spec
        pixels = area_crop(self.frames.pixels, whole, spec.height, spec.width)
        return face_vitals(
            predictor, read_waveform(predictor, [self.frames._replace(pixels=pixels)])
        )


def real_clips(data: Path, crfs: Sequence[int], detectors: Sequence[str]) -> Iterator[Clip]:
    recording, second = data / "recording/p001/v01", data / "second_face"
    videos = {kind: recording / name for kind, name in VIDEOS.items()}
    videos["Second"] = second / "video.mp4"
    with tempfile.TemporaryDirectory() as scratch:
        for kind, (_, finger) in finger_waves(recording, second).items():
            copies = {"as recorded": videos[kind]}
            for crf in crfs if kind != "H.264" else ():
                copies[f"CRF {crf}"] = Path(scratch, f"{crf}.mkv")
                with av.open(str(videos[kind])) as source:
                    frames = (frame.to_ndarray(format="rgb24") for frame in source.decode(video=0))
                    encode(frames, FPS, h264(crf), copies[f"CRF {crf}"])
            for case, video in copies.items():
                for detector in detectors:
                    blocks = face_crops(video, CROP_PX, CROP_PX, detector=detector)
                    crops = FrameBlock(*map(np.concatenate, zip(*blocks, strict=True)))
                    pulse = np.pad(finger, (0, len(crops.times_s) - len(finger)), mode="edge")
                    yield Clip(case, crops, pulse)


def tape_clips(tape: Path) -> Iterator[Clip]:
    with h5py.File(tape) as file:
        for pixels, pulse in zip(file["vid"], file["bvp"], strict=True):
            frames = FrameBlock(np.arange(len(pulse)) / FPS, pixels, np.ones(len(pulse), bool))
            yield Clip("simulated" if pulse.any() else "no pulse", frames, pulse)


def main(
    models: list[str],
    /,
    data: Path | None = None,
    tapes: tuple[Path, ...] = (),
    crfs: tuple[int, ...] = CRFS,
    detectors: tuple[str, ...] = ("mediapipe", "haar"),
) -> None:
    """Print each model's figures, by case and over all clips."""
    if not (data or tapes):
        raise SystemExit("pass --data FOLDER or --tapes TAPE.h5")
    predictors = {model: rppg_jax.load(model) for model in models}
    sources = [*map(tape_clips, tapes), *([real_clips(data, crfs, detectors)] if data else [])]
    clips = (piece for source in sources for clip in source for piece in clip.and_pieces())
    answers: dict[str, dict[str, list]] = {model: defaultdict(list) for model in models}
    for clip in progress(clips, label="trust", unit="clip"):
        for model, predictor in predictors.items():
            answers[model][clip.case].append((clip.read(predictor), clip.true_bpm))
    for model, cases in answers.items():
        cases["all"] = [answer for given in cases.values() for answer in given]
        print_table(
            [
                {model: case, **rate_figures(*map(list, zip(*given, strict=True)))}
                for case, given in cases.items()
            ]
        )


if __name__ == "__main__":
    tyro.cli(main)
