"""iBVPNet: rPPG-Toolbox's checkpoints."""

from rppg_jax.weights.key_map import TOOLBOX_SETTINGS, Arrays, KeyMap, torch_arrays, with_transposed

ENCODER = [
    f"ibvpnet.0.{part}_encoder.{index}.conv_block_3d.0"
    for part in ("spatio_temporal", "temporal")
    for index in (0, 1, 3, 4, 6, 7)
]


def _torch(ours: Arrays) -> Arrays:
    layers = {f"encode_{index}.conv": layer for index, layer in enumerate(ENCODER)}
    for index in range(2):
        block = f"ibvpnet.1.decoder_block.{index}.deconv_block_3d"
        layers |= {f"upsample_{index}.conv": f"{block}.0", f"decode_{index}.conv": f"{block}.3"}
    readout = "params.readout.kernel"
    moved = with_transposed(ours, r"upsample_\d") | {readout: ours[readout][None, None]}
    return torch_arrays(moved, layers | {"readout": "ibvpnet.3"})


KEY_MAPS = (KeyMap("ibvpnet", "torch", ("toolbox",), _torch, assumed=TOOLBOX_SETTINGS),)
