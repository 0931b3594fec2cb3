"""The small models and simulated datasets that stand in under `--simulated`."""

from dataclasses import replace
from typing import Any

from rppg_jax import SimulationConfig
from rppg_jax.models import CLASSICAL
from rppg_jax.simulation import ConditionRanges

SIZE_PX = 16
# The pulse keeps the simulator's own size, that of real skin: 0.15 to 0.5% of its brightness.
_SEATED = ConditionRanges(hr_bpm=(50, 130), motion=(0, 0.6))
_BASE = SimulationConfig(subjects=60, seconds=30, size=SIZE_PX, seed=1, ranges=_SEATED)
_SMALL = replace(_BASE, subjects=20)
DATASETS = {
    "rlap": _BASE,
    "vipl": replace(_BASE, nir=True),
    "pure": replace(_SMALL, seed=2, ranges=replace(_SEATED, motion=(0.3, 0.9))),
    "ubfc": replace(_SMALL, seed=3, ranges=replace(_SEATED, melanin=(0, 0.5))),
}

STEPS = 300
RECIPE = {"optimizer": "adam", "learning_rate": 5e-3, "batch_size": 8, "schedule": "cosine"}
RECIPE_BY_MODEL = {"physnet": {"batch_size": 4}}

_CLIP = {"frames": 48, "size": 16, "fps": 15}
_TRANSFORMER = _CLIP | {
    "width": 16,
    "feed_forward": 24,
    "heads": 2,
    "stages": 2,
    "blocks_per_stage": 1,
    "tube_size": 1,
}
OPTIONS: dict[str, dict[str, Any]] = {
    "skinmix": {"frames": 90, "width": 16},
    "seq-rppg": {"frames": 90},
    "deepphys": {"frames": 40, "size": 10, "fps": 15, "width": 8},
    "tscan": {"frames": 40, "size": 10, "fps": 15, "width": 8},
    # It keeps its length: it sees 26 frames each way, and in a shorter clip learns nothing.
    "physnet": {"size": 16, "width": 16},
    "physformer": _TRANSFORMER,
    "biformer": _TRANSFORMER,
    "fusion-tdt": _TRANSFORMER,
    "efficientphys": {"frames": 40, "size": 10, "fps": 15, "width": 8},
    "factorizephys": {"frames": 32, "size": 72, "fps": 15, "width": 4},
    "ibvpnet": {"frames": 32, "size": 64, "fps": 15, "width": 8},
    "contrast-phys": {"frames": 64, "size": 32, "fps": 15, "width": 8},
    "physmamba": _CLIP | {"width": 8, "stages": 2, "states": 4},
    "rhythmformer": _CLIP | {"size": 64, "width": 8, "heads": 2, "stages": 1, "top_k": 8},
    "rhythmmamba": _CLIP | {"width": 16, "depth": 2, "states": 4},
    "facephys": _CLIP | {"size": 8, "width": 8, "stages": 2, "depth": 1, "states": 8},
    **{name: {"size": SIZE_PX} for name in CLASSICAL},
}
