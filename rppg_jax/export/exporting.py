"""Write a model in another format, and keep the file only if it agrees with JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rppg_jax.export import (
    Format,
    choose_format,
    onnx_file,
    safetensors_file,
    stablehlo_file,
    torch_file,
)
from rppg_jax.export.check import Agreement, Runtime, compare
from rppg_jax.export.source import Source, in_float32, open_source
from rppg_jax.inference.predictor import Predictor
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_distinct, require_new
from rppg_jax.utils.user_code import explained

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


def _check(source: Source, format: Format, path: Path) -> Agreement | None:
    try:
        runtime: Runtime | str = _FORMATS[format].load(source, path)
        if isinstance(runtime, Runtime):
            return compare(source, runtime, widened=format == "onnx")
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
    source = open_source(model, options or {})
    require_distinct(out, *source.files)
    if is_program:
        as_step = source.trained.streams and not whole_clip
        source = replace(in_float32(source), as_step=as_step)
    with atomic_output(out, overwrite) as partial:
        with explained(source.trained.architecture.name):
            _FORMATS[format].write(source, partial)
        found = _check(source, format, partial)
    check = (found.runtime, found.largest_difference, found.limit) if found else ()
    exported = Exported(out, format, source.name, out.stat().st_size, *check)
    return replace(exported, step=source.as_step)
