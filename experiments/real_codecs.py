"""The whole of `predict` on video that owes nothing to the simulator.

A pulse is planted in a swaying photograph of a real face, which real codecs then compress.

python -m experiments.real_codecs skinmix pos
"""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tyro

import rppg_jax
from experiments.benchmarks.interval_pulses import beat_times, beat_wave
from experiments.encoders import Encoder, encode
from experiments.model_card import Answer, judge, summary
from experiments.planted_face import FaceScene
from rppg_jax.cli import progress
from rppg_jax.experiments import markdown_table

SECONDS, SIDE_PX, FACE_PX = 20, 256, 150
# Keyframes come 60 times a minute, where they can pass for a pulse.
_H264 = {"g": "30", "preset": "veryfast"}
CODECS: dict[str, dict[str, Any]] = {
    "lossless": {"codec": "ffv1", "pix_fmt": "bgr0"},
    "MJPG": {"codec": "mjpeg", "pix_fmt": "yuvj420p", "options": {"qmin": "3", "qmax": "3"}},
    "H.264, CRF 18": {"codec": "libx264", "options": _H264 | {"crf": "18"}},
    "H.264, CRF 23": {"codec": "libx264", "options": _H264 | {"crf": "23"}},
    "H.264, CRF 28": {"codec": "libx264", "options": _H264 | {"crf": "28"}},
}


def subject(number: int, pulseless: bool) -> FaceScene:
    """The pulse spans 0.5% to 1.5% of green, from trough to peak."""
    rng = np.random.default_rng([number, pulseless])
    scene = FaceScene(
        amplitude=0 if pulseless else rng.uniform(0.005, 0.015),
        seconds=SECONDS,
        size=(SIDE_PX, SIDE_PX),
        face_px=FACE_PX,
        noise=rng.uniform(1, 4),
        motion=rng.uniform(0, 10),
        seed=number,
    )
    beats_s = beat_times(rng, np.exp(rng.uniform(np.log(48), np.log(150))), SECONDS)
    wave = beat_wave(scene.frame_times_s, beats_s)
    return dataclasses.replace(scene, wave=(wave - wave.mean()) / np.ptp(wave))


def main(models: list[str], /, count: int = 20, detector: str = "haar") -> None:
    """Print each model's errors by codec, on `count` clips with a pulse and as many without."""
    predictors = {model: rppg_jax.load(model) for model in models}
    answers: dict[tuple[str, bool, str], list[Answer]] = {}
    clips = [(number, pulseless) for pulseless in (False, True) for number in range(count)]
    with tempfile.TemporaryDirectory() as scratch:
        for number, pulseless in progress(clips, label="codecs", unit="clip"):
            scene = subject(number, pulseless)
            frames = list(scene.frames())
            for codec, encoding in CODECS.items():
                pixel_format = encoding.get("pix_fmt", "yuv420p")
                encoder = Encoder(encoding["codec"], pixel_format, encoding.get("options", {}))
                encode(frames, scene.fps, encoder, video := Path(scratch, "face.mkv"))
                for model, predictor in predictors.items():
                    found = rppg_jax.measure(video, predictor, detector=detector)
                    answer = judge(found, scene.frame_times_s, found.bvp, scene.pulse)
                    answers.setdefault((model, pulseless, codec), []).append(answer)
    for model in models:
        table = [
            {"Case": codec + ", no pulse" * pulseless, **summary(given, pulseless)}
            for (name, pulseless, codec), given in answers.items()
            if name == model
        ]
        print(f"{model}, on {count} clips a case:\n\n{markdown_table(table)}")


if __name__ == "__main__":
    tyro.cli(main)
