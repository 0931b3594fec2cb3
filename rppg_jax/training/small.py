"""A small size of each built-in network, and a recipe with which it learns in minutes on a CPU."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rppg_jax.runs.settings import merge
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training.config import TrainConfig
from rppg_jax.utils.errors import InputError, valid_choices

# A seated subject of any skin tone, in good light. The pulse is twice the simulator's usual size.
CALM = ConditionRanges(
    hr_bpm=(50, 130),
    pulse_percent=(0.5, 1.0),
    dimness=(0, 0.3),
    motion=(0, 0.3),
    expression=(0, 0.3),
    light_change=(0, 0.3),
    compression=(0, 0.3),
)
RECIPE = {
    "optimizer": "muon",
    "learning_rate": 4e-3,
    "weight_decay": 0.0,
    "schedule": "cosine",
    "batch_size": 8,
    "augmentation": "none",
}


class Size(NamedTuple):
    steps: int
    options: Mapping[str, Any]
    recipe: Mapping[str, Any] = {}


_TRANSFORMER = {
    "frames": 64,
    "size": 8,
    "width": 32,
    "feed_forward": 48,
    "stages": 1,
    "blocks_per_stage": 2,
    "tube_size": 1,
    "dropout": 0.0,
}
_ATTENTION = {"frames": 40, "size": 10, "width": 8}
# These need large pictures, and so get few frames and clips.
_BRIEF, _FOUR = {"frames": 32, "fps": 15.0}, {"batch_size": 4, "learning_rate": 1e-2}
_REGIONS = {"heads": 2, "stages": 1, "blocks_per_stage": 1, "top_k": 8}
SIZES = {
    "skinmix": Size(200, {"frames": 90, "width": 16}),
    "seq-rppg": Size(1500, {"frames": 90}),
    "deepphys": Size(500, _ATTENTION),
    "tscan": Size(500, _ATTENTION),
    # Batch norm over several clips scales the differences between faces, and leaves the pulse
    # tiny. Over one clip it removes the face, as it does at inference in PhysBench's weights.
    "physnet": Size(
        1200,
        {"size": 16, "width": 16, "own_statistics": True},
        {"batch_size": 1, "learning_rate": 3e-3},
    ),
    "physformer": Size(800, _TRANSFORMER),
    "biformer": Size(800, _TRANSFORMER),
    "fusion-tdt": Size(800, _TRANSFORMER),
    "efficientphys": Size(500, _ATTENTION),
    "factorizephys": Size(100, _BRIEF | {"size": 72, "width": 8}, _FOUR),
    # Its decoder makes 15 frames too many and squeezes them in, which shifts a clip's ends by 7
    # frames. That is a smaller part of a beat at 60 fps.
    "ibvpnet": Size(140, {"frames": 48, "fps": 60.0, "size": 64, "width": 16}, _FOUR),
    # Zero padding disturbs 25 frames at each end, which most of the loss's crops must miss.
    "contrast-phys": Size(200, {"frames": 256, "size": 32, "width": 8}, {"batch_size": 2}),
    "facephys": Size(
        700, {"frames": 64, "size": 8, "width": 8, "stages": 2, "depth": 1, "states": 8}
    ),
    "physmamba": Size(500, {"frames": 48, "size": 8, "width": 16, "stages": 2, "states": 4}),
    "rhythmformer": Size(100, _BRIEF | _REGIONS | {"size": 64, "width": 8}, _FOUR),
    "rhythmmamba": Size(300, {"frames": 64, "size": 16, "width": 32, "depth": 2, "states": 4}),
}


def small_config(model: str, **settings: Any) -> TrainConfig:
    """Return the `TrainConfig` of `rppg train MODEL --small`, which takes minutes on a CPU.

    The network is narrower and its clips are smaller, but its loss and the form of its input are
    its paper's. It trains on `CALM` simulated subjects. `settings` override any of this.
    """
    if model not in SIZES:
        raise InputError(str(model), f"has no small size; {valid_choices(str(model), SIZES)}")
    steps, options, recipe = SIZES[model]
    small = {"simulation": CALM, "steps": steps, "options": options, "recipe": {**RECIPE, **recipe}}
    return TrainConfig(model, **merge(small, settings))
