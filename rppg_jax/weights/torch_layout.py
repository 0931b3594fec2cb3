"""PyTorch's names and axis orders, and those of PhysFormer's official code."""

import re

import numpy as np

_LEAVES = {
    "kernel": "weight",
    "scale": "weight",
    "mean": "running_mean",
    "var": "running_var",
}
_IN_BLOCK = {
    "attention_norm": "norm1",
    "attention.query": "attn.proj_q.0.conv",
    "attention.query_norm": "attn.proj_q.1",
    "attention.key": "attn.proj_k.0.conv",
    "attention.key_norm": "attn.proj_k.1",
    "attention.value": "attn.proj_v.0",
    "attention.output": "proj",
    "feed_forward_norm": "norm2",
    "feed_forward.expand.conv": "pwff.fc1.0",
    "feed_forward.expand.norm": "pwff.fc1.1",
    "feed_forward.mix.conv": "pwff.STConv.0",
    "feed_forward.mix.norm": "pwff.STConv.1",
    "feed_forward.reduce.conv": "pwff.fc2.0",
    "feed_forward.reduce.norm": "pwff.fc2.1",
}
_OUTSIDE_BLOCKS = {
    **{f"stem_{i}.conv": f"Stem{i}.0" for i in range(3)},
    **{f"stem_{i}.norm": f"Stem{i}.1" for i in range(3)},
    "tubes": "patch_embedding",
    "upsample_0.conv": "upsample.1",
    "upsample_0.norm": "upsample.2",
    "upsample_1.conv": "upsample2.1",
    "upsample_1.norm": "upsample2.2",
    "readout": "ConvBlockLast",
}


def torch_name(flat_name: str) -> str:
    """`params.readout.kernel` as `readout.weight`."""
    _collection, *layer, leaf = flat_name.split(".")
    return ".".join([*layer, _LEAVES.get(leaf, leaf)])


def physformer_name(flat_name: str) -> str:
    layer, _, leaf = torch_name(flat_name).rpartition(".")
    if found := re.fullmatch(r"stage_(\d+)_block_(\d+)\.(.+)", layer):
        return f"transformer{int(found[1]) + 1}.blocks.{found[2]}.{_IN_BLOCK[found[3]]}.{leaf}"
    return f"{_OUTSIDE_BLOCKS[layer]}.{leaf}"


def to_torch_layout(flat_name: str, array: np.ndarray) -> np.ndarray:
    """A kernel (*size, in, out) as (out, in, *size). Attention's output layer is a linear one."""
    if not flat_name.endswith(".kernel") or array.ndim < 2:
        return array
    moved = np.moveaxis(array, (-1, -2), (0, 1))
    return moved.reshape(moved.shape[:2]) if ".attention.output." in flat_name else moved
