"""Other toolkits' weights as ours."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.errors import InputError, suggest
from rppg_jax.models.registry import Architecture, Variables, find_model
from rppg_jax.weights import keras_file
from rppg_jax.weights.file import Weights
from rppg_jax.weights.torch_file import read_state_dict
from rppg_jax.weights.torch_layout import from_torch_layout, physformer_name, to_torch_layout
from rppg_jax.weights.variables import as_weights, first_mismatch, fit_arrays, flatten

IMPORTABLE = (*keras_file.LAYERS, "physformer")


def import_weights(
    model: str, path: str | Path, options: Mapping[str, Any] | None = None
) -> Weights:
    """PhysBench's Keras file for one of its four models, or PhysFormer's PyTorch state dict."""
    if model not in IMPORTABLE:
        raise InputError(model, f"has no published weights to import; {suggest(model, IMPORTABLE)}")
    read = _from_torch if model == "physformer" else _from_keras
    architecture, variables, history = read(model, Path(path), options or {})
    with Path(path).open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    made_by = {"command": "import-weights", "file": Path(path).name, "sha256": sha256}
    return as_weights(architecture, variables, made_by | history)


def _architecture(model: str, options: Mapping[str, Any]) -> Architecture:
    found = find_model(model, options)
    assert isinstance(found, Architecture)
    return found


def _from_keras(
    model: str, path: Path, options: Mapping[str, Any]
) -> tuple[Architecture, Variables, dict[str, Any]]:
    published = {"own_statistics": True} if model == "physnet" else {}
    architecture = _architecture(model, {**published, **options})
    return architecture, fit_arrays(architecture, keras_file.read_keras(model, path), path), {}


def _sizes(state: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What the arrays tell of the options. Heads and theta leave no trace in them."""
    blocks = [re.match(r"transformer(\d+)\.blocks\.(\d+)\.", name) for name in state]
    sizes: dict[str, Any] = {}
    if places := [(int(found[1]), int(found[2])) for found in blocks if found]:
        sizes["stages"], last_block = max(places)
        sizes["blocks_per_stage"] = last_block + 1
    sources = {
        "width": "patch_embedding.bias",
        "feed_forward": "transformer1.blocks.0.pwff.fc1.1.bias",
    }
    sizes |= {option: state[name].size for option, name in sources.items() if name in state}
    return sizes | {"nir": state.get("Stem0.0.weight", np.zeros(0)).shape[1:2] == (4,)}


def _from_torch(
    model: str, path: Path, options: Mapping[str, Any]
) -> tuple[Architecture, Variables, dict[str, Any]]:
    state = read_state_dict(path)
    counts = [state.pop(name) for name in list(state) if name.endswith(".num_batches_tracked")]
    history = {"step": int(counts[0].max())} if counts and counts[0].dtype.kind == "i" else {}
    architecture = _architecture(model, {**_sizes(state), **options})
    wanted = flatten(architecture.shapes)
    official = {
        physformer_name(name): to_torch_layout(name, np.empty(like.shape)).shape
        for name, like in wanted.items()
    }
    if problem := first_mismatch(official, state):
        raise InputError(path, f"does not fit {model}: {problem}")
    arrays = {
        name: from_torch_layout(state[physformer_name(name)], like.shape)
        for name, like in wanted.items()
    }
    return architecture, fit_arrays(architecture, arrays, path), history
