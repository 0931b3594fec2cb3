"""Other toolkits' weights as ours."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rppg_jax.models.registry import Architecture, Variables, find_model
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.files import require_file
from rppg_jax.utils.options import options_of
from rppg_jax.video.framing import framing_of
from rppg_jax.weights import keras_file
from rppg_jax.weights.file import Weights
from rppg_jax.weights.key_map import Arrays, KeyMap, is_ignored
from rppg_jax.weights.key_maps import all_key_maps
from rppg_jax.weights.torch_file import read_state_dict
from rppg_jax.weights.variables import as_weights, first_mismatch, fit_arrays, flatten

KEY_MAPS = {(each.model, each.container): each for each in all_key_maps()}
IMPORTABLE = tuple(dict.fromkeys([*keras_file.LAYERS, *(model for model, _ in KEY_MAPS)]))

_CONTAINERS = {
    "physbench": "a Keras .h5 file of PhysBench's",
    "keras": "a .weights.h5 file of open-rppg's",
    "torch": "a plain PyTorch state dict",
}
Imported = tuple[Architecture, Variables, dict[str, Any]]


def import_weights(
    model: str, path: str | Path, options: Mapping[str, Any] | None = None
) -> Weights:
    """A checkpoint of rPPG-Toolbox, open-rppg, PhysBench or the model's authors, as our weights.

    The file determines the model's form. What it does not record comes from the published recipe,
    with a notice, unless `options` gives it. Save the result with `write_weights`.

    Raises:
        InputError: The file is of another kind, or has a missing, extra or misshapen array.
    """
    if model not in IMPORTABLE:
        raise InputError(model, f"has no published weights to import; {suggest(model, IMPORTABLE)}")
    path, options = require_file(path), options or {}
    container = _container(model, path)
    if container == "physbench":
        architecture, variables, history = _from_physbench(model, path, options)
    else:
        architecture, variables, history = _by_key_map(KEY_MAPS[model, container], path, options)
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    made_by = {"command": "import-weights", "file": path.name, "sha256": sha256}
    return as_weights(architecture, variables, made_by | history)


def _container(model: str, path: Path) -> Any:
    known: list[str] = ["physbench"] * (model in keras_file.LAYERS)
    known += [container for name, container in KEY_MAPS if name == model]
    found = "torch"
    if h5py.is_hdf5(path):
        found = "physbench" if keras_file.is_keras_2(path) else "keras"
    if found not in known:
        wanted = " or ".join(_CONTAINERS[each] for each in known)
        raise InputError(path, f"is not {wanted}, which {model} is imported from")
    return found


def _architecture(
    model: str, forms: tuple[str, ...], options: Mapping[str, Any], path: Path
) -> Architecture:
    options = {"form": forms[0], **options} if forms else options
    if forms and options["form"] not in forms:
        raise InputError(path, f"holds the form {' or '.join(forms)}, not {options['form']}")
    found = find_model(model, options)
    assert isinstance(found, Architecture)
    _margin(found)  # Refuses one that `predict` would.
    return found


def _margin(architecture: Architecture) -> float:
    try:
        return framing_of(architecture.spec.crop, architecture.spec.crop_margin).margin
    except InputError as error:
        raise InputError("crop_margin", error.cause) from None


def _from_physbench(model: str, path: Path, options: Mapping[str, Any]) -> Imported:
    published = {"own_statistics": True} if model == "physnet" else {}
    forms = () if model == "seq-rppg" else ("physbench",)
    architecture = _architecture(model, forms, {**published, **options}, path)
    return architecture, fit_arrays(architecture, keras_file.read_keras(model, path), path), {}


def _by_key_map(key_map: KeyMap, path: Path, options: Mapping[str, Any]) -> Imported:
    read = read_state_dict if key_map.container == "torch" else keras_file.read_keras_3
    whole = read(path)
    state = {key: x for key, x in whole.items() if not is_ignored(key_map, key)}
    told = key_map.options(state, path)
    architecture = _architecture(key_map.model, key_map.forms, {**told, **options}, path)
    variables = fit_arrays(architecture, _ours(key_map, architecture, state, path), path)

    taken = options_of(architecture.module) | {"crop_margin": _margin(architecture)}
    assumed = [key for key in key_map.assumed if key not in options and key in taken]
    history: dict[str, Any] = {"assumed": assumed} if assumed else {}
    if assumed:
        listed = " ".join(f"{key}={taken[key]}" for key in assumed)
        notice(
            f"{path}: the file does not record how it was trained; assuming the published recipe: "
            f"{listed}. If yours differs, pass --set KEY=VALUE"
        )
    counts = [x for key, x in whole.items() if key.endswith(".num_batches_tracked") and x.size]
    if counts and counts[0].dtype.kind == "i":
        history["step"] = int(counts[0].max())
    return architecture, variables, history


def _ours(key_map: KeyMap, architecture: Architecture, state: Arrays, path: Path) -> Arrays:
    """Numbers are sent through the key map, to see where in the file each value lies."""
    wanted = flatten(architecture.shapes)
    ends = np.cumsum([like.size for like in wanted.values()])

    def shaped(flat: np.ndarray) -> Arrays:
        parts = zip(wanted.items(), np.split(flat[1:], ends[:-1]), strict=True)
        return {name: part.reshape(like.shape) for (name, like), part in parts}

    places = key_map.theirs(shaped(np.arange(ends[-1] + 1, dtype=np.int32)))
    if problems := _mismatches({key: x.shape for key, x in places.items()}, state):
        raise InputError(path, f"does not fit {key_map.model}: {problems}")
    values = np.full(ends[-1] + 1, np.nan, np.float32)  # The first takes the unused ones.
    for key, numbers in places.items():
        values[numbers.astype(np.int32)] = state[key]
    return shaped(values)


def _mismatches(shapes: Mapping[str, tuple[int, ...]], state: Arrays) -> str:
    """The first misshapen, extra and missing array, each with the count of its kind."""
    misshapen = [first_mismatch({k: shapes[k]}, {k: x}) for k, x in state.items() if k in shapes]
    kinds = (
        list(filter(None, misshapen)),
        [f"{key} has no place in it" for key in state if key not in shapes],
        [f"{key} is missing" for key in shapes if key not in state],
    )
    return "; ".join(
        f"{found[0]} (and {len(found) - 1} more)" if found[1:] else found[0]
        for found in kinds
        if found
    )
