"""RhythmMamba: its authors' checkpoints."""

import itertools

import numpy as np

from rppg_jax.weights.key_map import TOOLBOX_SETTINGS, Arrays, KeyMap, torch_arrays, torch_block
from rppg_jax.weights.rhythm_layout import mamba_arrays, stem_arrays

IN_BLOCK = {
    "norm_in": "attn.norm",
    "norm_out": "norm1",
    "feed_forward_norm": "norm2",
    **torch_block("expand", "mlp.fc1"),
    **torch_block("reduce", "mlp.fc2"),
}


def _torch(ours: Arrays) -> Arrays:
    layers, theirs = {"readout": "ConvBlockLast"} | torch_block("tubes", "stem3"), stem_arrays(ours)
    for index in itertools.takewhile(
        lambda i: f"params.block_{i}.gain_re" in ours, itertools.count()
    ):
        at, there = f"block_{index}", f"blocks.{index}"
        layers |= {f"{at}.{name}": f"{there}.{their}" for name, their in IN_BLOCK.items()}
        theirs |= mamba_arrays(ours, f"{at}.mamba", f"{there}.attn.mamba")
        for part in ("re", "im"):
            theirs[f"{there}.mlp.{part[0]}"] = np.diag(ours[f"params.{at}.gain_{part}"])
            theirs[f"{there}.mlp.{part[0]}b"] = ours[f"params.{at}.bias_{part}"]
    return theirs | torch_arrays(ours, layers)


KEY_MAPS = (KeyMap("rhythmmamba", "torch", ("toolbox",), _torch, assumed=TOOLBOX_SETTINGS),)
