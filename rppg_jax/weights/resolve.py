"""What MODEL means: a name, a researcher's file, a run folder, a weights file, or a module."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_jax.models.registry import (
    BUILT_IN,
    Architecture,
    PlainCallable,
    find_architecture,
    find_model,
    is_object,
)
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.utils.user_code import code_digest, code_file, is_user_code
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.earlier import is_calibrated
from rppg_jax.weights.file import Weights, read_weights
from rppg_jax.weights.location import model_files as model_files
from rppg_jax.weights.location import split_reference
from rppg_jax.weights.location import stored_path as stored_path
from rppg_jax.weights.location import weights_file as weights_file
from rppg_jax.weights.run_folder import CONFIG, run_weights
from rppg_jax.weights.trained import Trained as Trained
from rppg_jax.weights.variables import fit_arrays, unflatten

# Options that leave the size of a calibrated model's output meaning what it did.
HARMLESS = {"dtype", "remat"}


def _read(path: Path, code: str, options: Mapping[str, Any]) -> Trained:
    is_run = path.is_dir()
    weights = read_weights(run_weights(path) if is_run else path)
    if is_object(weights.model) and not code:
        kind = weights.model.removesuffix("()")
        raise InputError(
            path,
            f"is for a {kind} that was given as an object, which no file can rebuild; pass it "
            f"again, as rppg_jax.load({kind}(), weights='{path}') or my_file.py:{kind}@{path}",
        )
    if is_user_code(weights.model) and not code:
        defined_in = code_file(weights.model)
        # Weights get passed around, so a bare file never decides what code is run.
        if not is_run or not defined_in.is_file():
            example = f"{Path(weights.model).name}@{path}"
            raise InputError(path, f"is for a model of your own; name its code too, as {example}")
    architecture = find_model(code or weights.model, {**weights.options, **options})
    if not isinstance(architecture, Architecture):
        raise InputError(architecture.name, "is a plain function, which takes no weights")
    trained_with = weights.made_by.get("code", {}).get(Path(architecture.name).name)
    if trained_with and trained_with != code_digest(architecture.name):
        notice(f"{architecture.name} has changed since {path} was trained")
    altered = any(weights.options.get(key) != options[key] for key in options.keys() - HARMLESS)
    if path == shipped_weights(weights.model) and not (code or options):
        variables = unflatten(weights.arrays)  # They are known to fit, and checking is slow.
    else:
        variables = fit_arrays(architecture, weights.arrays, path)
    return Trained(architecture, variables, is_calibrated(weights) and not altered, weights.made_by)


def stored_weights(source: str | Path) -> Weights:
    """The arrays of a run folder, a file, or a name with shipped weights. No code is run."""
    if path := weights_file(source):
        return read_weights(path)
    raise InputError(source, "names no weights; give a run folder or a .safetensors file")


def with_weights(model: Any, source: str | Path, options: Mapping[str, Any]) -> Trained:
    """Stored weights in `model`. A name or a class takes their options; an instance has its own."""
    weights = stored_weights(source)
    saved = weights.options if isinstance(model, str | type) else {}
    architecture = find_architecture(model, {**saved, **options})
    variables = fit_arrays(architecture, weights.arrays, source)
    own = options_of(architecture.module)
    altered = [key for key, value in weights.options.items() if own.get(key, value) != value]
    if unasked := [key for key in altered if key not in HARMLESS and key not in options]:
        were = ", ".join(f"{key}={weights.options[key]}" for key in unasked)
        notice(f"{source} was trained with {were}; the module that was given differs")
    calibrated = is_calibrated(weights) and HARMLESS.issuperset(altered)
    return Trained(architecture, variables, calibrated, weights.made_by)


def resolve(
    model: str | Path, options: Mapping[str, Any] | None = None
) -> Trained | Architecture | PlainCallable:
    """The model as it is named: with weights only if the name points to some."""
    if path := stored_path(model):
        return _read(path, split_reference(model)[0], options or {})
    return find_model(str(model), options)


def resolve_model(
    model: str | Path, options: Mapping[str, Any] | None = None
) -> Architecture | PlainCallable:
    """The model without its weights."""
    found = resolve(model, options)
    return found.architecture if isinstance(found, Trained) else found


def resolve_trained(
    model: str | Path, options: Mapping[str, Any] | None = None
) -> Trained | PlainCallable:
    """The model ready to run. A built-in name means its shipped weights."""
    named = isinstance(model, str) and model in BUILT_IN
    if named and Path(model, CONFIG).exists():
        notice(f"{model} means the built-in model; for the run folder, write ./{model}")
    found = resolve((shipped_weights(str(model)) if named else None) or model, options)
    if not isinstance(found, Architecture):
        return found
    if found.shapes:
        small = f"use {model}-small, or " if shipped_weights(f"{model}-small") else ""
        raise InputError(
            model,
            f"has no weights; {small}make some with `rppg train {model}` or `rppg import-weights`, "
            "and name the run folder or the file",
        )
    return Trained(found, {})
