"""The simulated datasets that stand in under `--simulated`, for the networks' small sizes."""

from dataclasses import replace
from typing import Any

from rppg_jax import SimulationConfig
from rppg_jax.models import CLASSICAL, NEURAL
from rppg_jax.training import CALM, small_config

SIZE_PX = 16
_BASE = SimulationConfig(subjects=60, seconds=30, size=SIZE_PX, seed=1, ranges=CALM)
_SMALL = replace(_BASE, subjects=20)
DATASETS = {
    "rlap": _BASE,
    "vipl": replace(_BASE, nir=True),
    "pure": replace(_SMALL, seed=2, ranges=replace(CALM, motion=(0.3, 0.9))),
    "ubfc": replace(_SMALL, seed=3, ranges=replace(CALM, melanin=(0, 0.5))),
}
STEPS = 1000


def options_and_recipe(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A model of one's own keeps its size, and takes the usual small recipe."""
    small = small_config(model if model in NEURAL else "seq-rppg")
    others = {"size": SIZE_PX} if model in CLASSICAL else {}
    recipe = {key: value for key, value in small.recipe.items() if key != "augmentation"}
    return dict(small.options) if model in NEURAL else others, recipe
