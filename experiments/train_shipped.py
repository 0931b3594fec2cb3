"""The recipe of the shipped weights: the simulator alone, and no real face or pulse.

python -m experiments.train_shipped skinmix-v1 --out runs/skinmix-v1 --ship
python -m experiments.train_shipped skinmix --out runs/skinmix --ship
python -m experiments.train_shipped biformer-small --out runs/biformer-small --ship

`skinmix` is `skinmix-v1`, trained further on faces that went through real encoders. An interrupted
command resumes when it is run again.
"""

import dataclasses
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import tyro
from flax.traverse_util import flatten_dict, unflatten_dict

import rppg_jax
from experiments.shipped.encoded import encoded_tape
from experiments.shipped.mixture import WORLD, covered_objective, objective
from experiments.shipped.transformers import biformer_config, fusion_config
from rppg_jax.models import SkinMix
from rppg_jax.training import Augmentation, TrainConfig, train
from rppg_jax.weights import SHIPPED, read_weights, write_weights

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
# Training from nothing, on clips that are simulated inside the step.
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
    "fusion-tdt-small": fusion_config(),
    # Not shipped: it shows what NIR adds.
    "fusion-tdt-rgb": fusion_config(("rgb",)),
}
CONFIGS["skinmix-v1"] = CONFIGS["skinmix"]

# The first tape is for validation.
TAPES, VIDEOS_PER_TAPE = 41, 100
ENCODED_STEPS, COVERED_STEPS = 20_000, 2000


def with_key_frames(name: str) -> Any:
    """These weights, and zeros for the layers that `key_frames` adds: the output is the same."""
    model = SkinMix(key_frames=True)
    shapes = jax.eval_shape(model.init, jax.random.key(0), np.zeros(model.spec.clip_shape, "f4"))
    zeros = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), shapes["params"])
    known = rppg_jax.load(name).variables["params"]
    return {"params": unflatten_dict(flatten_dict(zeros) | flatten_dict(known))}


def encoded_config(
    folder: Path, tapes: int = TAPES, videos: int = VIDEOS_PER_TAPE, steps: int = ENCODED_STEPS
) -> TrainConfig:
    """The second stage. Its tapes are made in `folder`, unless they are there already."""
    val, *rest = (encoded_tape(folder, range(n * videos, (n + 1) * videos)) for n in range(tapes))
    # The objective adds 6 fresh clips to these 9.
    changes = {"learning_rate": 2e-3, "batch_size": 9}
    return TrainConfig(
        "skinmix",
        train=rest,
        val=val,
        options={"key_frames": True},
        init=with_key_frames("skinmix-v1"),
        recipe={name: value for name, value in RECIPE.items() if name != "loss"} | changes,
        objective=objective,
        augmentation=None,
        steps=steps,
        validate_every=500,
    )


def covered_config(second: TrainConfig, its_run: Path) -> TrainConfig:
    """The third stage. Without it, the model relies on the cheeks and misreads a mask."""
    return dataclasses.replace(
        second,
        init=its_run,
        recipe={**second.recipe, "learning_rate": 7e-4},
        objective=covered_objective,
        steps=COVERED_STEPS,
        validate_every=COVERED_STEPS,
        seed=1,
    )


def main(
    model: Literal[
        "skinmix", "skinmix-v1", "seq-rppg", "biformer-small", "fusion-tdt-small", "fusion-tdt-rgb"
    ],
    /,
    out: Path,
    ship: bool = False,
    tapes: Path = Path("encoded-tapes"),
) -> None:
    """Train MODEL into the folder `out`; with --ship, copy its best weights into the package."""
    config = biformer_config(tapes) if model == "biformer-small" else CONFIGS[model]
    if model == "skinmix":
        second, its_run = encoded_config(tapes), out.with_name(f"{out.name}-encoded")
        if train(second, its_run).stopped_by:
            return
        config = covered_config(second, its_run)
    outcome = train(config, out)
    if ship and not outcome.stopped_by:
        # These recipes are squared error with some clips that have no pulse, which calibrates.
        calibrated = config.model in ("skinmix", "seq-rppg")
        weights = dataclasses.replace(read_weights(out / "best.safetensors"), calibrated=calibrated)
        write_weights(SHIPPED / f"{model}.safetensors", weights, overwrite=True)


if __name__ == "__main__":
    tyro.cli(main)
