"""Show that every network learns: train its small size, and again with shuffled labels.

python -m experiments.learning [--only MODEL...] [--out FOLDER]

Each first run is that of `rppg train MODEL --small`. The command resumes, and fails if a network
misses its target. With --vipl or --simulated, it compares each network before and after training
on that dataset instead.
"""

import functools
import json
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import rppg_jax
from experiments.protocols.description import VIPL, PaperTable
from experiments.runner import Setup, reproduce, script
from rppg_jax import losses, models, simulation
from rppg_jax.data import read_results
from rppg_jax.eval import PROTOCOLS, bandpass
from rppg_jax.experiments import Fold, Variant, markdown_table
from rppg_jax.training import CALM, TrainConfig, small_config, train

UNSEEN = rppg_jax.SimulationConfig(subjects=24, seconds=15, size=72, nir=True, seed=1, ranges=CALM)
BAND_HZ = (0.6, 3.3)
LEAST_R, MOST_SHUFFLED_R, MOST_UNSUPERVISED_BPM = 0.8, 0.2, 3.0

FOLDS = {"train": (3, 4, 5), "test": (1,), "val": (2,)}
SPLIT = Fold(*(VIPL.subset(name, fold=folds, has_nir=(True,)) for name, folds in FOLDS.items()))
TABLE = PaperTable(
    "learning",
    "Each network before and after training.",
    tuple(
        Variant(name, model, (SPLIT,), group=model, trained=trained)
        for model in models.NEURAL
        for name, trained in (("untrained", False), ("trained", True))
    ),
    replace(PROTOCOLS["physbench"], check_harmonics=False),
)


class Figures(NamedTuple):
    waveform_r: float
    mae_bpm: float
    # Processor time, summed over the cores, with compiling.
    minutes: float


def another_subjects_label(
    key: jax.Array, clip: jax.Array, target: losses.Target, fps: float
) -> tuple[jax.Array, losses.Target]:
    conditions_seed, pulse_seed = map(simulation.seed_from, jax.random.split(key))
    conditions = simulation.draw_conditions(conditions_seed, CALM)
    pulse = simulation.draw_pulse(pulse_seed, conditions, len(clip), fps)
    return clip, target._replace(wave=pulse.finger, hr_bpm=conditions.hr_bpm)


def shuffled_frames(key: jax.Array, clip: jax.Array) -> jax.Array:
    return jax.random.permutation(key, clip)


def is_unsupervised(model: str) -> bool:
    return models.create(model).spec.recipe.loss in ("sinc", "contrast-phys")


def control(model: str) -> TrainConfig:
    """The same run with nothing to learn. A loss without labels gets shuffled frames."""
    if is_unsupervised(model):
        return small_config(model, augmentation=shuffled_frames)
    fps = models.create(model, **small_config(model).options).spec.fps
    return small_config(model, augmentation=functools.partial(another_subjects_label, fps=fps))


def mean_r(result: Path) -> float:
    """At no lag. The best of several lags, which `metrics` gives, is above 0 for any noise."""
    waves = (np.stack([each.predict, each.label]) for each in read_results(result))
    return float(np.mean([np.corrcoef(bandpass(w, UNSEEN.fps, *BAND_HZ))[0, 1] for w in waves]))


def train_and_test(config: TrainConfig, run: Path, unseen: Path) -> Figures:
    saved, result = run.with_suffix(".json"), run.with_suffix(".h5")
    began_s = time.process_time()
    if train(config, run).stopped_by:
        raise SystemExit("stopped; run the same command to resume")
    if not saved.exists():
        minutes = (time.process_time() - began_s) / 60
        # Not the best weights: validation has the true labels, which the control must not see.
        rppg_jax.evaluate(run / "last.safetensors", unseen, result, overwrite=True)
        mae_bpm = rppg_jax.score_result(result).video.mae_bpm
        saved.write_text(json.dumps(Figures(mean_r(result), mae_bpm, minutes)._asdict()))
    return Figures(**json.loads(saved.read_text()))


def measure(model: str, out: Path) -> tuple[Figures, Figures]:
    """The figures on unseen subjects, after training and after the control."""
    runs = {model: small_config(model), f"{model}-shuffled": control(model)}
    if not (unseen := out / "unseen.h5").exists():
        rppg_jax.write_simulated_dataset(unseen, UNSEEN)
    learned, shuffled = (train_and_test(run, out / name, unseen) for name, run in runs.items())
    return learned, shuffled


def learns(model: str, learned: Figures, shuffled: Figures) -> bool:
    if is_unsupervised(model):
        return learned.mae_bpm < MOST_UNSUPERVISED_BPM < shuffled.mae_bpm
    return learned.waveform_r >= LEAST_R and shuffled.waveform_r < MOST_SHUFFLED_R


def _row(model: str, learned: Figures, shuffled: Figures) -> dict[str, object]:
    config = small_config(model)
    module = models.create(model, **config.options)
    by_rate = is_unsupervised(model)
    result, chance = (
        f"{each.mae_bpm:.1f} bpm" if by_rate else f"{each.waveform_r:z.2f}"
        for each in (learned, shuffled)
    )
    return {
        "Model": model,
        "Frames": module.spec.frames,
        "Pixels": module.spec.width,
        "Parameters": f"{models.cost_of(module).parameters:,}",
        "Loss": module.spec.recipe.loss,
        "Steps": config.steps,
        "Minutes": f"{learned.minutes:.1f}",
        "r": result,
        "Shuffled": chance,
    }


def main(setup: Setup) -> None:
    if setup != Setup(out=setup.out, only=setup.only):
        reproduce(setup, TABLE)
        return
    figures = {name: measure(name, setup.out / "learning") for name in setup.only or models.NEURAL}
    print(markdown_table([_row(name, *pair) for name, pair in figures.items()]))
    if missed := [name for name, pair in figures.items() if not learns(name, *pair)]:
        raise SystemExit(f"missed the target: {', '.join(missed)}")


if __name__ == "__main__":
    script(main)
