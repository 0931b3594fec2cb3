"""What MODEL means: a name, a researcher's file, a run folder, or a weights file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rppg_jax.errors import InputError
from rppg_jax.models.registry import BUILT_IN, Architecture, PlainCallable, Variables, find_model
from rppg_jax.user_code import is_user_code
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.file import read_weights
from rppg_jax.weights.run_folder import run_weights
from rppg_jax.weights.variables import fit_arrays


@dataclass(frozen=True)
class Trained:
    architecture: Architecture
    variables: Variables
    calibrated: bool = False


def _stored(model: str) -> tuple[Path, str | None] | None:
    """The weights that `model` points to, and the code named beside them (`code@weights`)."""
    code, at, location = model.partition("@")
    if not (at and ".py:" in code):
        code, location = "", model
    path = Path(location)
    if not code and (model in BUILT_IN or is_user_code(model)):
        return None
    if code or path.exists() or path.suffix or len(path.parts) > 1:
        return path, code or None
    return None


def _read(path: Path, code: str | None, options: Mapping[str, Any]) -> Trained:
    is_run = path.is_dir()
    weights = read_weights(run_weights(path) if is_run else path)
    if is_user_code(weights.model) and not code:
        defined_in = Path(weights.model.rpartition(":")[0])
        # Weights get passed around, so a bare file never decides what code is run.
        if not is_run or not defined_in.is_file():
            example = f"{Path(weights.model).name}@{path}"
            raise InputError(path, f"is for a model of your own; name its code too, as {example}")
    architecture = find_model(code or weights.model, {**weights.options, **options})
    if not isinstance(architecture, Architecture):
        raise InputError(architecture.name, "is a plain function, which takes no weights")
    return Trained(architecture, fit_arrays(architecture, weights.arrays, path), weights.calibrated)


def resolve(
    model: str | Path, options: Mapping[str, Any] | None = None
) -> Trained | Architecture | PlainCallable:
    """The model as it is named: with weights only if the name points to some."""
    stored = _stored(str(model))
    return _read(*stored, options or {}) if stored else find_model(str(model), options)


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
    found = resolve(shipped_weights(str(model)) or model, options)
    if not isinstance(found, Architecture):
        return found
    if found.shapes:
        raise InputError(
            model,
            f"has no weights; make some with `rppg train {model}` or `rppg import-weights`, "
            "and name the run folder or the file",
        )
    return Trained(found, {})
