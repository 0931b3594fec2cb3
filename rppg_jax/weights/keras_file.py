"""Keras weight files, read without Keras: PhysBench's of version 2, and open-rppg's of 3."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.utils.errors import InputError

MAX_VALUES = 1 << 28
_LEAVES = {
    "kernel": "params.{}.kernel",
    "bias": "params.{}.bias",
    "gamma": "params.{}.scale",
    "beta": "params.{}.bias",
    "moving_mean": "batch_stats.{}.mean",
    "moving_variance": "batch_stats.{}.var",
}


def _blocks(*names: str) -> list[str]:
    return [f"{name}.{part}" for name in names for part in ("conv", "norm")]


def _attention_stages(*order: str) -> list[str]:
    return [
        *(f"stage_{stage}.{layer}" for stage in range(2) for layer in order),
        "dense",
        "readout",
    ]


# Our name for each layer, in the order that Keras saves them. Only that order tells a DeepPhys
# file from a TS-CAN one.
LAYERS = {
    "seq-rppg": [
        "colour_mix",
        *_blocks("spectral_0", "temporal_0", "spectral_1", "temporal_1"),
        "readout",
    ],
    "physnet": [*_blocks(*(f"encode_{i}" for i in range(9)), "decode_0", "decode_1"), "readout"],
    "deepphys": _attention_stages("appearance_0", "appearance_1", "motion_0", "mask", "motion_1"),
    "tscan": _attention_stages("appearance_0", "motion_0", "appearance_1", "mask", "motion_1"),
}


def _texts(group: h5py.Group, key: str) -> list[str]:
    return [name.decode() if isinstance(name, bytes) else str(name) for name in group.attrs[key]]


def _inside(group: h5py.Group, path: str) -> h5py.Group:
    for key in filter(None, path.split("/")):
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise hdf5.refusal(group, f"has no '{key}' of its own")
        group = group[key]
    return group


def _read_layers(file: h5py.File) -> dict[str, dict[str, np.ndarray]]:
    """Each layer's arrays, in the order in which they were saved."""
    root = _inside(file, "model_weights") if "model_weights" in list(file) else file
    if "layer_names" not in root.attrs:
        raise hdf5.refusal(file, "is not a Keras 2 weights file, as PhysBench saves")
    layers: dict[str, dict[str, np.ndarray]] = {}
    for outer in _texts(root, "layer_names"):
        for path in _texts(_inside(root, outer), "weight_names"):
            folder, _, leaf = f"{outer}/{path}".rpartition("/")
            stored = hdf5.array(_inside(root, folder), leaf)
            if stored.size > MAX_VALUES:
                raise hdf5.refusal(stored, "is far larger than any of these models")
            arrays = layers.setdefault(folder.rpartition("/")[2], {})
            arrays[leaf.partition(":")[0]] = hdf5.read(stored)
    return layers


@contextmanager
def _opened(path: str | Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(path, f"is damaged or cut short: {error}") from None


def is_keras_2(path: str | Path) -> bool:
    with _opened(path) as file:
        return "layer_names" in file.attrs or "model_weights" in list(file)


def read_keras_3(path: str | Path) -> dict[str, np.ndarray]:
    """Every array of a .weights.h5 file, by its path there. Links are not followed."""
    with _opened(path) as file:
        keys: list[str] = []
        file.visit(keys.append)
        stored = {
            key: hdf5.array(file[key].parent, key.rpartition("/")[2])
            for key in keys
            if isinstance(file[key], h5py.Dataset)
        }
        if sum(each.size for each in stored.values()) > MAX_VALUES:
            raise hdf5.refusal(file, "is far larger than any of these models")
        return {key: np.asarray(hdf5.read(each)) for key, each in stored.items()}


def read_keras(model: str, path: str | Path) -> dict[str, np.ndarray]:
    """The file's arrays under `model`'s flat names, in its order; their shapes are unchecked."""
    with _opened(path) as file:
        layers = _read_layers(file)
    names = [*LAYERS[model], *list(layers)[len(LAYERS[model]) :]]
    arrays = {}
    for name, layer in zip(names, layers, strict=False):
        for leaf, array in layers[layer].items():
            if "transpose" in layer and leaf == "kernel":
                array = array[::-1].swapaxes(-1, -2)  # As the plain convolution that it equals.
            elif leaf == "kernel" and name in ("dense", "readout"):
                array = array.reshape(1, -1, array.shape[-1])
            arrays[_LEAVES.get(leaf, f"{{}}.{leaf}").format(name)] = array
    return arrays
