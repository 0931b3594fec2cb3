"""Train Seq-rPPG on simulated subjects whose labels are erased, and score it on new ones.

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


def main(
    out: Path, losses: tuple[str, ...] = ("sinc", "contrast-phys"), seeds: int = 1, steps: int = 500
) -> None:
    """Print the error on 40 new subjects for each loss and seed."""
    unlabelled, new = out / "unlabelled.h5", out / "new.h5"
    for path, subjects in {
        unlabelled: SUBJECTS,
        new: dataclasses.replace(SUBJECTS, subjects=40, seed=2),
    }.items():
        if not path.exists():
            rppg_jax.write_simulated_dataset(path, subjects)
    _erase_labels(unlabelled)
    print(f"shipped Seq-rPPG: MAE {rppg_jax.score('seq-rppg', new).video.mae_bpm:.2f} bpm")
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
            run = train(config, out / f"{loss}-{seed}").run
            print(f"{loss}, seed {seed}: MAE {rppg_jax.score(run, new).video.mae_bpm:.2f} bpm")


if __name__ == "__main__":
    tyro.cli(main)
