"""The layers that PhysMamba, RhythmFormer and RhythmMamba share, as their checkpoints hold them."""

import numpy as np

from rppg_jax.weights.key_map import Arrays, torch_arrays, torch_block

_STEM = {"frame_0": "stem11", "change_0": "stem12", "frame_1": "stem21", "change_1": "stem22"}


def mamba_arrays(ours: Arrays, at: str, theirs: str) -> dict[str, np.ndarray]:
    """The `Mamba` layer `at` under the names of `mamba_ssm`, where _b marks the backward scan."""

    def own(name: str) -> np.ndarray:
        return ours[f"params.{at}.{name}"]

    arrays = {f"{name}.weight": own(f"{name}.kernel").T for name in ("in_proj", "out_proj")}
    for way, mark in (("forward", ""), ("backward", "_b")):
        if f"params.{at}.{way}.skip" in ours:
            arrays |= {
                f"A{mark}_log": own(f"{way}.log_decay"),
                f"D{mark}": own(f"{way}.skip"),
                f"conv1d{mark}.weight": own(f"{way}.conv_taps").T[:, None],
                f"conv1d{mark}.bias": own(f"{way}.conv_bias"),
                f"x_proj{mark}.weight": own(f"{way}.x_proj.kernel").T,
                f"dt_proj{mark}.weight": own(f"{way}.dt_proj.kernel").T,
                f"dt_proj{mark}.bias": own(f"{way}.dt_proj.bias"),
            }
    return {f"{theirs}.{key}": x for key, x in arrays.items()}


def stem_arrays(ours: Arrays) -> dict[str, np.ndarray]:
    """A `FusionStem` called "stem", whose convolutions are 2D ones there."""
    layers: dict[str, str] = {}
    for name, theirs in _STEM.items():
        layers |= torch_block(f"stem.{name}", f"Fusion_Stem.{theirs}")
    return {key: x[:, :, 0] if x.ndim > 1 else x for key, x in torch_arrays(ours, layers).items()}
