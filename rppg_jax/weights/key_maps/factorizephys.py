"""FactorizePhys: rPPG-Toolbox's checkpoints."""

from pathlib import Path
from typing import Any

from rppg_jax.weights.key_map import TOOLBOX_SETTINGS, Arrays, KeyMap, torch_arrays

UNITS = (
    *(f"rppg_feature_extractor.FeatureExtractor.{index}" for index in (0, 1, 2, 4, 5, 6)),
    *(f"rppg_head.conv_block.{index}" for index in range(3)),
    *(f"rppg_head.final_layer.{index}" for index in range(2)),
)
LAYERS = {
    **{f"unit_{index}.conv": f"{unit}.conv_block_3d.0" for index, unit in enumerate(UNITS)},
    "attention.narrow": "rppg_head.fsam.pre_conv_block.0",
    "attention.mix": "rppg_head.fsam.post_conv_block.0.conv",
    "attention.widen": "rppg_head.fsam.post_conv_block.1",
    "readout": "rppg_head.final_layer.2",
}


def _torch(ours: Arrays) -> Arrays:
    return torch_arrays(ours, LAYERS)


def _options(state: Arrays, path: Path) -> dict[str, Any]:
    return {} if any(".fsam." in key for key in state) else {"attention": "never"}


# The attention's constant 1 is saved with the weights, but only by a model that is on the CPU.
KEY_MAPS = (
    KeyMap(
        "factorizephys",
        "torch",
        ("toolbox",),
        _torch,
        _options,
        TOOLBOX_SETTINGS,
        r"^rppg_head\.bias1$",
    ),
)
