"""How another toolkit's checkpoint holds a model's arrays."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rppg_jax.weights.torch_layout import to_torch_layout, torch_name

Arrays = Mapping[str, np.ndarray]
# "keras" is Keras 3's .weights.h5.
Container = Literal["torch", "keras"]

# What rPPG-Toolbox keeps in a YAML file, and not in the checkpoint.
TOOLBOX_SETTINGS = ("preprocessing", "output", "frames", "size", "crop", "crop_margin")
# Keras numbers a layer's arrays.
_KERAS_PLACES = {"kernel": 0, "scale": 0, "bias": 1, "mean": 2, "var": 3}


@dataclass(frozen=True)
class KeyMap:
    """One kind of checkpoint of one model.

    Attributes:
        model: The built-in model's name.
        container: The kind of file.
        forms: The model's forms that such a file can hold, the likeliest first; () if it has none.
        theirs: From our arrays, by flat names such as "params.readout.kernel", to the file's. It
            may only move values about, and fill unused places with zeros: importing runs it on
            numbered arrays, to learn the file's keys and shapes and where each value belongs.
        options: The model's options, as far as the file's arrays and name tell them.
        assumed: Options that the file does not record. A notice gives the values taken.
        ignored: A pattern for the keys that a file may have or lack, since nothing uses them.
    """

    model: str
    container: Container
    forms: tuple[str, ...]
    theirs: Callable[[Arrays], Arrays]
    options: Callable[[Arrays, Path], Mapping[str, Any]] = lambda state, path: {}
    assumed: tuple[str, ...] = ()
    ignored: str | None = None


def layer_of(flat_name: str) -> str:
    """`params.stem.conv.kernel` as `stem.conv`."""
    return flat_name.partition(".")[2].rpartition(".")[0]


def torch_arrays(ours: Arrays, layers: Mapping[str, str]) -> dict[str, np.ndarray]:
    """As PyTorch's convolutions and norms hold them, for the layers that `layers` renames."""
    return {
        f"{layers[layer_of(name)]}.{torch_name(name).rpartition('.')[2]}": to_torch_layout(name, x)
        for name, x in ours.items()
        if layer_of(name) in layers
    }


def keras_arrays(ours: Arrays, layers: Mapping[str, str]) -> dict[str, np.ndarray]:
    """As Keras 3 holds them. `layers` gives the HDF5 group for each layer of ours."""
    return {
        f"{layers[layer_of(name)]}/vars/{_KERAS_PLACES[name.rpartition('.')[2]]}": x
        for name, x in ours.items()
    }


def with_transposed(ours: Arrays, blocks: str) -> dict[str, np.ndarray]:
    """With the kernels of the blocks that match a pattern as transposed convolutions over time."""
    kernel = re.compile(rf"params\.{blocks}\.conv\.kernel")
    return {
        name: x[::-1].swapaxes(-1, -2) if kernel.fullmatch(name) else x for name, x in ours.items()
    }


def torch_block(ours: str, theirs: str, conv: int = 0) -> dict[str, str]:
    """A `ConvBlock` as a `Sequential` that has the convolution at `conv`, and the norm next."""
    return {f"{ours}.conv": f"{theirs}.{conv}", f"{ours}.norm": f"{theirs}.{conv + 1}"}


def keras_block(ours: str, theirs: str, conv: str = "conv3d") -> dict[str, str]:
    """A `ConvBlock` as a `Sequential` of a layer of the kind `conv`, and a norm."""
    inside = f"{theirs}/layers"
    return {f"{ours}.conv": f"{inside}/{conv}", f"{ours}.norm": f"{inside}/batch_normalization"}


def keras_nth(kind: str, index: int) -> str:
    """Keras's name for a layer that is not the first of its kind."""
    return f"{kind}_{index}" if index else kind


def is_ignored(key_map: KeyMap, key: str) -> bool:
    bookkeeping = key.endswith(".num_batches_tracked") or key.startswith("optimizer/")
    return bookkeeping or bool(key_map.ignored and re.search(key_map.ignored, key))
