"""DeepPhys, TS-CAN and EfficientPhys: rPPG-Toolbox's checkpoints, and open-rppg's files."""

import functools
import itertools
import math
import re
from pathlib import Path
from typing import Any

from rppg_jax.utils.console import notice
from rppg_jax.weights.key_map import (
    TOOLBOX_SETTINGS,
    Arrays,
    KeyMap,
    keras_arrays,
    keras_nth,
    torch_arrays,
)

DENSE, READOUT = "params.dense.kernel", "params.readout.kernel"
# Each stage with each of its two convolutions, in order.
PLACES = tuple(itertools.product(range(2), repeat=2))
FEATURES = 64
# The sizes that the Toolbox builds, by the number of values that reach the dense layer.
SIZES = {FEATURES * cells**2: size for cells, size in {7: 36, 16: 72, 22: 96, 30: 128}.items()}


def _torch(ours: Arrays) -> Arrays:
    layers = {"norm": "batch_norm", "dense": "final_dense_1", "readout": "final_dense_2"}
    for number, (stage, index) in enumerate(PLACES, start=1):
        layers[f"stage_{stage}.motion_{index}"] = f"motion_conv{number}"
        layers[f"stage_{stage}.appearance_{index}"] = f"apperance_conv{number}"
        layers[f"stage_{stage}.mask"] = f"apperance_att_conv{stage + 1}"
    # PyTorch flattens with the channels first.
    features, hidden = len(ours["params.stage_1.motion_1.bias"]), ours[DENSE].shape[-1]
    dense = ours[DENSE].reshape(-1, features, hidden).swapaxes(0, 1).reshape(-1, hidden)
    return torch_arrays({**ours, DENSE: dense, READOUT: ours[READOUT][0]}, layers)


def _options(model: str, state: Arrays, path: Path) -> dict[str, Any]:
    named = re.findall("deepphys|tscan", re.sub("[-_]", "", path.name.lower()))
    if named and model not in (*named, "efficientphys"):
        notice(f"{path}: read as {model}, though named after {named[0]}, which has the same keys")
    inputs = math.prod(getattr(state.get("final_dense_1.weight"), "shape", ())[1:])
    return {"size": SIZES[inputs]} if inputs in SIZES else {}


def _keras(ours: Arrays, layers: dict[str, str]) -> Arrays:
    return keras_arrays({**ours, DENSE: ours[DENSE][0], READOUT: ours[READOUT][0]}, layers)


def _keras_tscan(ours: Arrays) -> Arrays:
    layers = {"dense": "d/layers/dense", "readout": "d/layers/dense_1"}
    for stage, index in PLACES:
        conv = keras_nth("layers/conv2d", index)
        layers[f"stage_{stage}.motion_{index}"] = f"d{stage + 1}/{conv}"
        layers[f"stage_{stage}.appearance_{index}"] = f"g{stage + 1}/{conv}"
        layers[f"stage_{stage}.mask"] = f"attn{stage + 1}/layers/conv2d"
    return _keras(ours, {name: f"inner/{group}" for name, group in layers.items()})


def _keras_efficientphys(ours: Arrays) -> Arrays:
    layers = {"norm": "bn", "dense": "dense1", "readout": "dense2"}
    for number, (stage, index) in enumerate(PLACES):
        layers[f"stage_{stage}.motion_{index}"] = keras_nth("layers/conv2d", number)
        layers[f"stage_{stage}.mask"] = f"attc{stage + 1}"
    return _keras(ours, layers)


_ASSUMED = (*(key for key in TOOLBOX_SETTINGS if key != "size"), "group_frames")
KEY_MAPS = (
    *(
        KeyMap(model, "torch", ("toolbox",), _torch, functools.partial(_options, model), _ASSUMED)
        for model in ("deepphys", "tscan", "efficientphys")
    ),
    KeyMap("tscan", "keras", ("open-rppg",), _keras_tscan),
    KeyMap("efficientphys", "keras", ("open-rppg",), _keras_efficientphys),
)
