"""Between a model's nested variables and a file's flat arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from rppg_jax.models.registry import RECORDS, Architecture, Variables, weights_only
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.weights.file import Weights, arrays_digest


def flatten(variables: Variables) -> dict[str, Any]:
    return flatten_dict(variables, sep=".")


def unflatten(arrays: Mapping[str, np.ndarray]) -> Variables:
    return unflatten_dict(dict(arrays), sep=".")


def as_weights(
    architecture: Architecture,
    variables: Variables,
    made_by: Mapping[str, Any],
    calibrated: bool = False,
) -> Weights:
    arrays = {name: np.asarray(array) for name, array in flatten(variables).items()}
    options = options_of(architecture.module)
    return Weights(architecture.name, options, arrays, calibrated, made_by)


def fit_arrays(
    architecture: Architecture, arrays: Mapping[str, np.ndarray], source: object
) -> Variables:
    """The arrays as the architecture's variables; an error names the first that does not fit."""
    arrays = {name: x for name, x in arrays.items() if name.partition(".")[0] not in RECORDS}
    wanted = flatten_dict(architecture.shapes)
    names = {".".join(path): path for path in wanted}
    problem = first_mismatch({name: wanted[path].shape for name, path in names.items()}, arrays)
    if problem:
        raise InputError(source, f"does not fit {architecture.name}: {problem}")
    return unflatten_dict(
        {path: arrays[name].astype(wanted[path].dtype) for name, path in names.items()}
    )


def fit_variables(architecture: Architecture, variables: Any, source: object) -> Variables:
    """As `fit_arrays`, for what `model.init` or a training loop gave."""
    if not isinstance(variables, Mapping) or (
        "params" in architecture.shapes and "params" not in variables
    ):
        raise InputError(source, 'must be as model.init gives them: {"params": ..., ...}')
    flat = flatten(weights_only(variables))
    return fit_arrays(architecture, {name: np.asarray(x) for name, x in flat.items()}, source)


def first_mismatch(
    shapes: Mapping[str, tuple[int, ...]], arrays: Mapping[str, np.ndarray]
) -> str | None:
    """In the order of `arrays`; what they lack comes last."""
    for name, array in arrays.items():
        if name not in shapes:
            return f"{name} has no place in it"
        if array.shape != shapes[name]:
            return f"{name} has shape {array.shape}, not {shapes[name]}"
        if array.dtype.kind in "OSU" or not np.isfinite(array).all():
            return f"{name} is not all finite numbers"
    return next((f"{name} is missing" for name in shapes if name not in arrays), None)


def digest(variables: Variables) -> str:
    return arrays_digest(flatten(variables))
