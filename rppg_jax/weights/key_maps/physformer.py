"""PhysFormer: its authors' state dict, rPPG-Toolbox's with the same keys, and open-rppg's file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.weights.input_statistics import trained_input
from rppg_jax.weights.key_map import Arrays, KeyMap, keras_arrays, keras_block, keras_nth
from rppg_jax.weights.torch_layout import physformer_name, to_torch_layout

PUBLISHED_SIZES = {"stages": 3, "blocks_per_stage": 4, "width": 96, "feed_forward": 144}


def _torch(ours: Arrays) -> Arrays:
    return {physformer_name(name): to_torch_layout(name, x) for name, x in ours.items()}


def _sizes(state: Arrays) -> dict[str, Any]:
    """What the arrays tell of the options. Heads and theta leave no trace in them."""
    blocks = [re.match(r"transformer(\d+)\.blocks\.(\d+)\.norm1\.weight", name) for name in state]
    sizes: dict[str, Any] = {}
    if places := [(int(found[1]), int(found[2])) for found in blocks if found]:
        stages, last_blocks = zip(*places, strict=True)
        sizes |= {"stages": max(stages), "blocks_per_stage": max(last_blocks) + 1}
    # By the commonest length, so that one misshapen array is blamed, and not all the others.
    for option, part in {"width": ".norm", "feed_forward": ".pwff.fc1.1."}.items():
        if lengths := [x.size for name, x in state.items() if part in name and x.ndim]:
            sizes[option] = max(set(lengths), key=lengths.count)
    return sizes


def _options(state: Arrays, path: Path) -> dict[str, Any]:
    sizes = _sizes(state)
    if seen := trained_input(state, "Stem0"):
        toolbox = seen.is_centred
    else:  # The authors' code saves .pkl files.
        toolbox = path.suffix == ".pth" and sizes == PUBLISHED_SIZES
    nir = state.get("Stem0.0.weight", np.zeros(0)).shape[1:2] == (4,)
    return sizes | {"nir": nir, "form": "toolbox" if toolbox else "original"}


def _keras_block(ours: str, theirs: str) -> dict[str, str]:
    layers = {
        f"{ours}.attention_norm": f"{theirs}/norm1",
        f"{ours}.feed_forward_norm": f"{theirs}/norm2",
        f"{ours}.attention.value": f"{theirs}/attn/proj_v/layers/conv3d",
        f"{ours}.attention.output": f"{theirs}/proj",
    }
    for part in ("query", "key"):
        inside = f"{theirs}/attn/proj_{part[0]}/layers"
        layers[f"{ours}.attention.{part}"] = f"{inside}/cdc"
        layers[f"{ours}.attention.{part}_norm"] = f"{inside}/batch_normalization"
    for part, name in {"expand": "fc1", "mix": "STConv", "reduce": "fc2"}.items():
        layers |= keras_block(f"{ours}.feed_forward.{part}", f"{theirs}/pwff/{name}")
    return layers


def _keras(ours: Arrays) -> Arrays:
    layers = {"tubes": "layers/conv3d", "readout": "ConvBlockLast"}
    for index, name in enumerate(["stem_0", "stem_1", "stem_2", "upsample_0", "upsample_1"]):
        layers |= keras_block(name, keras_nth("layers/sequential", index))
    for stage, block in {*re.findall(r"stage_(\d+)_block_(\d+)", " ".join(ours))}:
        outer = keras_nth("layers/transformer_st_tdc_gra_sharp", int(stage))
        inner = keras_nth("blocks/block_st_tdc_gra_sharp", int(block))
        layers |= _keras_block(f"stage_{stage}_block_{block}", f"{outer}/{inner}")
    theirs = keras_arrays(ours, layers)
    return {key: x[0, 0, 0] if key.endswith("/proj/vars/0") else x for key, x in theirs.items()}


_ASSUMED = ("form", "preprocessing", "output", "heads", "theta", "frames", "crop", "crop_margin")
KEY_MAPS = (
    KeyMap("physformer", "torch", ("original", "toolbox"), _torch, _options, _ASSUMED),
    KeyMap("physformer", "keras", ("open-rppg",), _keras),
)
