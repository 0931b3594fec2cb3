"""What MODEL means: a name, a researcher's file, a run folder, a weights file, or a module."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rppg_jax.console import notice
from rppg_jax.errors import InputError
from rppg_jax.files import local_path
from rppg_jax.models.registry import (
    BUILT_IN,
    Architecture,
    PlainCallable,
    Variables,
    find_architecture,
    find_model,
    is_object,
)
from rppg_jax.options import options_of
from rppg_jax.user_code import code_digest, code_file, is_user_code
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.file import Weights, read_weights
from rppg_jax.weights.run_folder import CONFIG, run_weights
from rppg_jax.weights.variables import fit_arrays, unflatten

# Options that leave the size of a calibrated model's output meaning what it did.
HARMLESS = {"dtype", "remat"}


@dataclass(frozen=True)
class Trained:
    architecture: Architecture
    variables: Variables
    calibrated: bool = False
    # What the weights file tells of their making.
    made_by: Mapping[str, Any] = field(default_factory=dict, compare=False)


def _split(model: str | Path) -> tuple[str, str]:
    """`code@weights` as its two parts; anything else with no code."""
    parts = re.fullmatch(r"(.*?\.py:[^@]*)@(.*)", str(model))  # A folder's name may hold an @.
    return (parts[1], parts[2]) if parts else ("", str(model))


def stored_path(model: str | Path) -> Path | None:
    """The run folder or weights file that `model` points to; None if it is a name."""
    code, location = _split(model)
    path = local_path(location)
    if code or isinstance(model, Path):
        return path
    if model in BUILT_IN or is_user_code(model):
        return None
    if earlier := shipped_weights(model):  # Such as skinmix-v1: it names weights, not a model.
        return earlier
    return path if path.exists() or path.suffix or len(path.parts) > 1 else None


def weights_file(model: str | Path) -> Path | None:
    path = stored_path(model) or shipped_weights(str(model))
    return run_weights(path) if path and path.is_dir() else path


def model_files(model: str | Path) -> list[Path]:
    """The weights and the code that `model` names. No output may replace them."""
    code, stored = _split(model)[0] or str(model), stored_path(model)
    files = [code_file(code)] if is_user_code(code) else []
    if stored and stored.is_dir():
        return [*files, stored / CONFIG, *stored.glob("*.safetensors")]
    return [*files, *filter(None, [stored])]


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
    return Trained(architecture, variables, weights.calibrated and not altered, weights.made_by)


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
    calibrated = weights.calibrated and HARMLESS.issuperset(altered)
    return Trained(architecture, variables, calibrated, weights.made_by)


def resolve(
    model: str | Path, options: Mapping[str, Any] | None = None
) -> Trained | Architecture | PlainCallable:
    """The model as it is named: with weights only if the name points to some."""
    if path := stored_path(model):
        return _read(path, _split(model)[0], options or {})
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
        raise InputError(
            model,
            f"has no weights; make some with `rppg train {model}` or `rppg import-weights`, "
            "and name the run folder or the file",
        )
    return Trained(found, {})
