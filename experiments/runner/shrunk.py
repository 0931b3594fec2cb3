"""The small models and simulated datasets that stand in under `--simulated`."""

from dataclasses import replace
from typing import Any

from rppg_jax import SimulationConfig
from rppg_jax.simulation import ConditionRanges

# The pulse is over ten times life size. At five times, models that see raw pixels had often not
# found it when their steps ran out.
_EASY = ConditionRanges(hr_bpm=(50, 130), pulse_percent=(4.0, 7.0), motion=(0, 0.6))
_BASE = SimulationConfig(subjects=60, seconds=30, size=16, nir=True, seed=1, ranges=_EASY)
DATASETS = {
    "rlap": _BASE,
    "vipl": _BASE,
    "pure": replace(_BASE, subjects=20, seed=2, ranges=replace(_EASY, motion=(0.3, 0.9))),
    "ubfc": replace(_BASE, subjects=20, seed=3, ranges=replace(_EASY, melanin=(0, 0.5))),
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
    **dict.fromkeys(("pos", "chrom", "ica"), {"size": 16}),  # noqa: RUF024 (never changed)
}
