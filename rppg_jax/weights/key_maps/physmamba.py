"""PhysMamba: rPPG-Toolbox's checkpoints."""

import numpy as np

from rppg_jax.weights.key_map import TOOLBOX_SETTINGS, Arrays, KeyMap, torch_arrays, torch_block
from rppg_jax.weights.rhythm_layout import mamba_arrays

CONV_BLOCKS = ("stem_0", "stem_1", "stem_2", "slow_in", "fast_in", "fast_out")
BLOCKS = tuple(f"{stream}_{stage}" for stream in ("slow", "fast") for stage in range(3))
IN_BLOCK = {
    "tdc.conv": "0.conv",
    "tdc.norm": "1",
    "norm_in": "3.norm1",
    "norm_out": "3.norm2",
    "squeeze": "4.fc.0",
    "excite": "4.fc.2",
}


def _torch(ours: Arrays) -> Arrays:
    layers = {"readout": "ConvBlockLast"}
    mambas: dict[str, np.ndarray] = {}
    for number, name in enumerate(CONV_BLOCKS, start=1):
        layers |= torch_block(name, f"ConvBlock{number}")
    for number, name in enumerate(("slow_out", "join"), start=1):
        layers |= torch_block(name, f"upsample{number}", conv=1)
        layers |= torch_block(f"lateral_{number - 1}", f"fuse_{number}.conv")
    for number, block in enumerate(BLOCKS, start=1):
        layers |= {f"{block}.{name}": f"Block{number}.{their}" for name, their in IN_BLOCK.items()}
        mambas |= mamba_arrays(ours, f"{block}.mamba", f"Block{number}.3.mamba")
    # Its pointwise convolutions are 3D ones too.
    plain = torch_arrays(ours, layers).items()
    return {key: x[..., None, None] if x.ndim == 3 else x for key, x in plain} | mambas


KEY_MAPS = (KeyMap("physmamba", "torch", ("toolbox",), _torch, assumed=TOOLBOX_SETTINGS),)
