"""The recipe of the shipped weights: the simulator alone, and no real face or pulse.

python -m experiments.train_shipped seq-rppg --out runs/seq-rppg --ship
"""

import shutil
from pathlib import Path

import tyro

from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import Augmentation, TrainConfig, train
from rppg_jax.weights import SHIPPED
from rppg_jax.weights.run_folder import run_weights

WORLD = ConditionRanges(hr_bpm=(36, 190), pulse_percent=(0.1, 0.6), pulseless_share=0.06)
# The simulator varies all of this by itself.
NO_AUGMENTATION = Augmentation(flip=False, noise_levels=0, colour_temperature=0)
RECIPE = {
    "loss": "mse",
    "optimizer": "muon",
    "learning_rate": 3e-3,
    "weight_decay": 0.02,
    "schedule": "cosine",
    "batch_size": 16,
    "clip_grad_norm": 1.0,
}
CONFIGS = {
    "skinmix": TrainConfig(
        "skinmix",
        simulation=WORLD,
        recipe=RECIPE | {"learning_rate": 4e-3},
        augmentation=NO_AUGMENTATION,
        steps=6000,
        validate_every=500,
    ),
    "seq-rppg": TrainConfig(
        "seq-rppg",
        options={"temporal_norm": True},
        simulation=WORLD,
        recipe=RECIPE,
        augmentation=NO_AUGMENTATION,
        steps=4000,
        validate_every=500,
    ),
}


def main(model: str, /, out: Path, ship: bool = False) -> None:
    """Train MODEL into the folder `out`; with --ship, copy its best weights into the package."""
    outcome = train(CONFIGS[model], out)
    if ship and not outcome.stopped_by:
        shutil.copyfile(run_weights(out), SHIPPED / f"{model}.safetensors")


if __name__ == "__main__":
    tyro.cli(main)
