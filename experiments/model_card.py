"""The fixed simulated test set by which shipped weights are judged, hard cases included.

python -m experiments.model_card skinmix seq-rppg pos
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import tyro

import rppg_jax
from rppg_jax import Predictor
from rppg_jax.cli import progress
from rppg_jax.eval import Vitals, measure_vitals, waveform_r
from rppg_jax.experiments import markdown_table
from rppg_jax.inference import face_vitals, read_waveform
from rppg_jax.simulation import (
    ConditionRanges,
    Conditions,
    draw_conditions,
    draw_scene,
    fold_in,
    render,
)
from rppg_jax.video import FrameBlock

FPS, FRAMES, SIZE = 30.0, 600, 8
SEED = 20_260_101
WRONG_BPM = 5.0
_CALM = dict.fromkeys(("melanin", "dimness", "motion", "expression", "compression"), (0.0, 0.6))
# Each case's conditions, and how many seconds of the clip are used.
CASES: dict[str, tuple[dict[str, tuple[float, float]], int]] = {
    "ordinary": (_CALM, 20),
    "ordinary, 8 s": (_CALM, 8),
    "darkest skin": (_CALM | {"melanin": (0.83, 1)}, 20),
    "dim light": (_CALM | {"dimness": (0.8, 1)}, 20),
    "strong motion": (_CALM | {"motion": (0.8, 1), "expression": (0.8, 1)}, 20),
    "heavy compression": (_CALM | {"compression": (0.8, 1)}, 20),
    "45 bpm": (_CALM | {"hr_bpm": (45, 45)}, 20),
    "170 bpm": (_CALM | {"hr_bpm": (170, 170)}, 20),
    "all conditions mixed": ({}, 20),
    "all conditions mixed, 8 s": ({}, 8),
    "no pulse": ({"pulse_percent": (0, 0)}, 20),
    "no pulse, 8 s": ({"pulse_percent": (0, 0)}, 8),
    "no pulse: a photograph": ({}, 20),
    "no pulse: a photograph, 8 s": ({}, 8),
}


class Answer(NamedTuple):
    error_bpm: float
    waveform_r: float
    rmssd_error_ms: float
    reliable: bool


@jax.jit
def film(seed: jax.Array, conditions: Conditions) -> tuple[jax.Array, jax.Array]:
    scene = draw_scene(seed, conditions, FRAMES, FPS)
    return render(scene, jax.numpy.arange(FRAMES), SIZE, SIZE), scene.pulse.finger


def subjects(case: str, count: int) -> Iterator[tuple[FrameBlock, np.ndarray]]:
    ranges, seconds = CASES[case]
    frames, first = round(seconds * FPS), 100_000 * list(CASES).index(case)
    for number in range(first, first + count):
        seed = fold_in(jax.numpy.uint32(SEED), number)
        conditions = draw_conditions(~seed, ConditionRanges(**ranges))  # type: ignore[arg-type]
        pixels, wave = (np.asarray(part)[:frames] for part in film(seed, conditions))
        if "photograph" in case:
            rng = np.random.default_rng(number)
            noise = rng.normal(0, 10 ** rng.uniform(-1.3, -0.1) / 255, pixels.shape)
            pixels = (pixels[:1] + noise).astype(np.float32)
        yield FrameBlock(np.arange(frames) / FPS, pixels, np.ones(frames, bool)), wave


def answer(predictor: Predictor, block: FrameBlock, wave: np.ndarray) -> Answer:
    waveform = read_waveform(predictor, [block])
    return judge(face_vitals(predictor, waveform), block.times_s, waveform.wave, wave)


def judge(found: Vitals, times_s: np.ndarray, predicted: np.ndarray, wave: np.ndarray) -> Answer:
    true, r = measure_vitals(times_s, wave), waveform_r(times_s, predicted, wave)
    return Answer(
        abs(found.hr_bpm - true.hr_bpm), r, abs(found.rmssd_ms - true.rmssd_ms), found.reliable
    )


def summary(answers: list[Answer], pulseless: bool) -> dict[str, str]:
    error_bpm, r, rmssd_ms, reliable = (np.array(column) for column in zip(*answers, strict=True))
    wrong = pulseless | ~(error_bpm <= WRONG_BPM)
    figures = {
        "Median error, bpm": f"{np.nanmedian(error_bpm):.2f}",
        f"Off by over {WRONG_BPM:g} bpm": f"{wrong.mean():.0%}",
        "Wave r": f"{np.nanmean(r):.2f}",
        "Median RMSSD error, ms": f"{np.nanmedian(rmssd_ms):.0f}",
    }
    trust = {
        "Reliable": f"{reliable.mean():.0%}",
        "Reliable but wrong": f"{(reliable & wrong).sum()}",
    }
    return (dict.fromkeys(figures, "-") if pulseless else figures) | trust


def main(models: list[str], /, count: int = 100) -> None:
    """Print each model's errors by condition, on `count` simulated subjects for each."""
    predictors = [rppg_jax.load(model, size=SIZE) for model in models]
    tables: list[list[dict[str, str]]] = [[] for _ in models]
    for case in progress(CASES, label="model card", unit="case"):
        clips = list(subjects(case, count))
        for table, predictor in zip(tables, predictors, strict=True):
            answers = [answer(predictor, *clip) for clip in clips]
            table.append({"Case": case, **summary(answers, "no pulse" in case)})
    for model, table in zip(models, tables, strict=True):
        print(f"{model}, on {count} simulated subjects a case:\n\n{markdown_table(table)}")


if __name__ == "__main__":
    tyro.cli(main)
