"""Every model at a size that compiles quickly, with random weights."""

import math

import jax
import numpy as np

from rppg_jax.models import registry
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.variables import as_weights

_TRANSFORMER = {
    "frames": 8,
    "size": 32,
    "width": 8,
    "feed_forward": 12,
    "heads": 2,
    "stages": 1,
    "blocks_per_stage": 1,
}
NEURAL = {
    "skinmix": {"frames": 60, "size": 4, "width": 8, "candidates": 3},
    "seq-rppg": {"frames": 30, "size": 4},
    "deepphys": {"frames": 8, "size": 10, "width": 4},
    "tscan": {"frames": 8, "size": 10, "width": 4, "group_frames": 4},
    "physnet": {"frames": 8, "size": 16, "width": 8},
    "physformer": _TRANSFORMER,
    "biformer": _TRANSFORMER,
    "fusion-tdt": _TRANSFORMER,
    "efficientphys": {"frames": 8, "size": 10, "width": 4, "group_frames": 4},
    "factorizephys": {"frames": 4, "size": 72, "width": 8},
    "ibvpnet": {"frames": 8, "size": 72, "width": 8},
    "contrast-phys": {"frames": 7, "size": 32, "width": 4},
    "facephys": {"frames": 8, "size": 3, "width": 8, "stages": 1, "depth": 1, "states": 4},
    "physmamba": {"frames": 8, "size": 8, "width": 16, "stages": 1, "states": 2},
    "rhythmformer": {
        "frames": 4,
        "size": 64,
        "width": 4,
        "heads": 2,
        "stages": 1,
        "blocks_per_stage": 1,
    },
    "rhythmmamba": {"frames": 10, "size": 8, "width": 16, "depth": 1, "states": 2},
}
CLASSICAL = {name: {"frames": 60, "size": 4} for name in registry.CLASSICAL}
SMALL = NEURAL | CLASSICAL


def small_model(name, **options):
    return registry.find_model(name, SMALL[name] | options)


def random_variables(architecture, seed=0):
    """No zero bias and no unit variance, behind which a wrong formula could hide."""
    rng = np.random.default_rng(seed)

    def draw(path, like):
        if path[-1].key in ("var", "scale"):
            return rng.uniform(0.5, 1.5, like.shape).astype(np.float32)
        deviation = math.prod(like.shape[:-1]) ** -0.5 if like.ndim > 1 else 0.1
        return rng.normal(0, deviation, like.shape).astype(np.float32)

    return jax.tree.map_with_path(draw, architecture.shapes)


def random_clips(spec, count, seed=0):
    rng = np.random.default_rng(seed)
    still = rng.uniform(0.3, 0.7, (count, 1, *spec.clip_shape[1:]))
    return (still + rng.normal(0, 0.02, (count, *spec.clip_shape))).astype(np.float32)


def write_random_weights(path, architecture, seed=0):
    variables = random_variables(architecture, seed)
    write_weights(path, as_weights(architecture, variables, made_by={}))
    return variables
