"""Train Seq-rPPG on simulated subjects without labels, and evaluate it on unseen ones.

python -m experiments.without_labels --out runs/without-labels
"""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import tyro

import rppg_jax
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import TrainConfig, train

# Every skin tone, a life-size pulse, and the milder half of every other condition.
MILD = ConditionRanges(
    pulse_percent=(0.3, 0.6),
    dimness=(0, 0.5),
    motion=(0, 0.5),
    expression=(0, 0.5),
    light_change=(0, 0.5),
    compression=(0, 0.5),
)
SUBJECTS = rppg_jax.SimulationConfig(subjects=80, seconds=20, size=24, ranges=MILD)
OPTIONS = {"temporal_norm": True, "frames": 150}


def _erase_labels(dataset: Path) -> None:
    with h5py.File(dataset, "r+") as file:
        for recording in file.values():
            recording["bvp"][...] = np.nan


def _simulated(path: Path, subjects: rppg_jax.SimulationConfig) -> Path:
    if not path.exists():
        rppg_jax.write_simulated_dataset(path, subjects)
    return path


def _report(name: str, model: str | Path, tests: list[Path]) -> None:
    predictor = rppg_jax.load(model)
    for test in tests:
        rows = rppg_jax.score(predictor, test).recordings
        errors = np.abs([row.predicted_bpm - row.true_bpm for row in rows])
        figures = f"MAE {errors.mean():.2f} bpm, median {np.median(errors):.2f}"
        print(f"{name}, {test.stem}: {figures}, {np.sum(errors > 5)} off by over 5 bpm")


def main(
    out: Path, losses: tuple[str, ...] = ("sinc", "contrast-phys"), seeds: int = 1, steps: int = 500
) -> None:
    """Train without labels, and print the heart rate error on two sets of 40 unseen subjects.

    Args:
        out: The folder for the datasets and runs.
        losses: The unsupervised losses to compare.
        seeds: The number of random seeds for each loss.
        steps: The number of training steps.
    """
    unlabelled = _simulated(out / "unlabelled.h5", SUBJECTS)
    _erase_labels(unlabelled)
    tests = [
        _simulated(out / f"new-{seed}.h5", dataclasses.replace(SUBJECTS, subjects=40, seed=seed))
        for seed in (1, 2)
    ]
    _report("pretrained Seq-rPPG", "seq-rppg", tests)
    for loss in losses:
        for seed in range(seeds):
            config = TrainConfig(
                "seq-rppg",
                unlabelled,
                options=OPTIONS,
                recipe={"loss": loss},
                steps=steps,
                seed=seed,
            )
            _report(f"{loss}, seed {seed}", train(config, out / f"{loss}-{seed}").run, tests)


if __name__ == "__main__":
    tyro.cli(main)
