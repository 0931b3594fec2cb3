"""From anything that `load` takes to a `Predictor`."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float32

from rppg_jax.inference.jitted import Jitted
from rppg_jax.inference.onnx_model import is_onnx, read_onnx
from rppg_jax.inference.predictor import BATCH_BYTES, MOST_CLIPS_AT_ONCE, Output, Predictor
from rppg_jax.models.registry import PlainCallable, find_architecture, wrap_object
from rppg_jax.models.spec import map_output
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.user_code import explained
from rppg_jax.weights import DEFAULT_MODEL
from rppg_jax.weights.location import stored_path
from rppg_jax.weights.resolve import resolve_model, resolve_trained, with_weights
from rppg_jax.weights.trained import Trained
from rppg_jax.weights.variables import fit_variables


def load(
    model: str | Path | Callable | Predictor = DEFAULT_MODEL,
    *,
    variables: Mapping[str, Any] | None = None,
    weights: str | Path | None = None,
    **options: Any,
) -> Predictor:
    """A model that is ready to run.

    Args:
        model: A name, a run folder, a weights or `.onnx` file, `my_file.py:my_model`, a Linen or
            NNX module, or a function of a clip.
        variables: Weights for it, as `model.init` or your own training loop gave them.
        weights: Weights for it, from a run folder or a file.
        options: Changes to the model's fields, such as `dtype="bfloat16"`; for a function or an
            ONNX file, to its spec's.
    """
    if isinstance(model, Predictor) and variables is None and weights is None and not options:
        return model
    if is_onnx(model) and variables is None and weights is None:
        exported = read_onnx(str(model), options)
        return Predictor(str(model), exported.spec, None, exported)
    if weights is not None and isinstance(model, str | Path) and stored_path(model):
        options, weights = {**options, "weights": weights}, None  # It can only be a field.
    if variables is not None and weights is not None:
        raise InputError("load", "give either variables or weights")
    if isinstance(model, Predictor):
        if model.trained is None:
            raise InputError(model.name, "is loaded already; pass the function itself with options")
        own = model.variables if weights is None and variables is None else variables
        return _in_module(model.trained.architecture, own, weights, options)
    if variables is not None or weights is not None:
        return _in_module(model, variables, weights, options)
    if isinstance(model, str | Path):
        name, found = str(model), resolve_trained(model, options)
        return _plain(name, found) if isinstance(found, PlainCallable) else _compiled(name, found)
    wrapped = wrap_object(model, options)
    if isinstance(wrapped, PlainCallable):
        return _plain(wrapped.name, wrapped)
    if wrapped.shapes and not getattr(wrapped.module, "holds_weights", False):
        how = "pass variables=..., or weights= a run folder or a file"
        raise InputError(wrapped.name, f"is a module without weights; {how}")
    return _in_module(wrapped, wrapped.init(jax.random.key(0)), None, {})


def _in_module(
    model: Any, variables: Any, weights: str | Path | None, options: Mapping[str, Any]
) -> Predictor:
    if weights is not None:
        return _compiled(str(weights), with_weights(model, weights, options))
    if isinstance(model, str | Path) and stored_path(model):
        model = resolve_model(model)
    architecture = find_architecture(model, options)
    fitted = fit_variables(architecture, variables, "variables")
    return _compiled(architecture.name, Trained(architecture, fitted))


def _compiled(name: str, trained: Trained) -> Predictor:
    architecture = trained.architecture
    fitting = BATCH_BYTES // (4 * math.prod(architecture.spec.clip_shape))
    # A batch is no quicker on a CPU, and the last one of each video would be mostly padding.
    at_once = 1 if jax.default_backend() == "cpu" else min(max(fitting, 1), MOST_CLIPS_AT_ONCE)
    return Predictor(name, architecture.spec, trained, Jitted(trained), at_once)


def _plain(name: str, model: PlainCallable) -> Predictor:
    spec = model.spec

    def one(clip: Float32[np.ndarray, "time height width channel"]) -> Output:
        with explained(model.name):
            output = map_output(lambda x: np.asarray(x, np.float32).squeeze(), model.function(clip))
        shapes = {target: values.shape for target, values in spec.named(output).items()}
        if fault := spec.output_fault(shapes, len(clip)):
            raise InputError(name, fault)
        return output

    return Predictor(name, spec, None, lambda clips: spec.stacked([one(clip) for clip in clips]))
