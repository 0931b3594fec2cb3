"""Write a model in another format, and keep the file only if it agrees with JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from rppg_jax.export import (
    Format,
    choose_format,
    onnx_file,
    safetensors_file,
    stablehlo_file,
    torch_file,
)
from rppg_jax.export.check import Runtime, compare
from rppg_jax.export.program import Source
from rppg_jax.inference.loading import load
from rppg_jax.inference.onnx_model import is_onnx
from rppg_jax.inference.predictor import Predictor
from rppg_jax.models.precision import HALF_PRECISION
from rppg_jax.models.registry import Architecture
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_distinct, require_new
from rppg_jax.utils.user_code import code_file, explained, is_user_code
from rppg_jax.weights.location import model_files, weights_file
from rppg_jax.weights.trained import Trained

# Each has `write(source, path)`, and `load(source, path)`, which gives a Runtime or why it can't.
_FORMATS = {
    "onnx": onnx_file,
    "stablehlo": stablehlo_file,
    "safetensors": safetensors_file,
    "torch": torch_file,
}


@dataclass(frozen=True)
class Exported:
    """The file that `export_model` wrote, and how closely it agrees with JAX.

    Attributes:
        checked_in: The runtime that it was checked in. This and the next two are None if the
            format's runtime is not installed.
        largest_difference: The largest difference between its output and JAX's.
        limit: The tolerance for that difference.
        step: Whether the file takes one frame and a state, instead of a whole clip.
    """

    file: Path
    format: Format
    model: str
    size_bytes: int
    checked_in: str | None = None
    largest_difference: float | None = None
    limit: float | None = None
    step: bool = False


def _in_float32(trained: Trained) -> Trained:
    """The same model, with each of its fields that names a 16-bit float set to float32."""
    name, module = trained.architecture.name, trained.architecture.module
    changes: dict[str, Any] = {}
    for field in fields(module):
        value = getattr(module, field.name)
        if isinstance(value, str) and value in ("bfloat16", "float16"):
            changes[field.name] = "float32"
        elif any(value is half or value is jnp.dtype(half) for half in HALF_PRECISION):
            changes[field.name] = jnp.float32
    return replace(trained, architecture=Architecture(name, module.clone(**changes)))


def _check(source: Source, format: Format, path: Path) -> tuple[str, float, float] | None:
    """The runtime's name, the largest difference and its limit; None without a runtime."""
    try:
        runtime: Runtime | str = _FORMATS[format].load(source, path)
        if isinstance(runtime, Runtime):
            return runtime.name, *compare(source, runtime, widened=format == "onnx")
    except (InputError, OSError):
        raise
    except Exception as error:  # Each runtime has exceptions of its own.
        reason = str(error).partition("\n")[0]
        cause = f"as {format} fails to run, so nothing was written: {reason}"
        raise InputError(source.name, cause) from error
    notice(f"The file is not checked: {runtime}")
    return None


def export_model(
    model: str | Path | Callable | Predictor,
    out: str | Path,
    format: Format | None = None,
    options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    whole_clip: bool = False,
) -> Exported:
    """Export a model and check that its output matches JAX, as `rppg export` does.

    Args:
        model: Anything that `rppg_jax.load` accepts or returns.
        out: The file to write.
        format: The export format; by default inferred from the extension of `out`.
        options: Overrides of the model's fields, such as `{"frames": 300}`.
        overwrite: Replace the file if it exists.
        whole_clip: Export a causal model (one with `init_state` and `step`) as a function of a
            whole clip. By default, ONNX and StableHLO get its single-frame `step`.
    """
    out = require_new(out, overwrite)
    format = choose_format(out, format)
    is_program = format in ("onnx", "stablehlo")
    if whole_clip and not is_program:
        raise InputError(out, f"{format} stores only weights; remove --whole-clip")
    predictor = load(model, **(options or {}))
    if (trained := predictor.trained) is None:
        kind = "an export already" if is_onnx(model) else "a plain function"
        raise InputError(predictor.name, f"is {kind}; only a Flax model can be exported")
    name = trained.architecture.name
    code = code_file(name) if is_user_code(name) else None
    shipped = weights_file(model) if isinstance(model, str) else None
    require_distinct(out, *filter(None, [code, shipped]), *model_files(predictor.name))
    as_step = is_program and trained.streams and not whole_clip
    source = Source(_in_float32(trained) if is_program else trained, as_step)
    with atomic_output(out, overwrite) as partial:
        with explained(name):
            _FORMATS[format].write(source, partial)
        runtime, difference, limit = _check(source, format, partial) or (None, None, None)
    size_bytes = out.stat().st_size
    return Exported(out, format, source.name, size_bytes, runtime, difference, limit, as_step)
