"""Export models to ONNX, StableHLO, safetensors or PyTorch. JAX is imported only on export."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.export.exporting import Exported, export_model

__all__ = ["SUFFIXES", "Exported", "Format", "choose_format", "export_model"]
__getattr__, __dir__ = lazy_exports(__name__)

Format = Literal["onnx", "stablehlo", "safetensors", "torch"]

SUFFIXES: dict[str, Format] = {
    ".onnx": "onnx",
    ".stablehlo": "stablehlo",
    ".safetensors": "safetensors",
    ".pt": "torch",
    ".pth": "torch",
}


def choose_format(out: Path, asked: Format | None) -> Format:
    """Return the requested format, or else infer it from the file's extension."""
    named = SUFFIXES.get(out.suffix.lower())
    if asked and asked not in SUFFIXES.values():
        raise InputError(asked, f"no such format; {suggest(asked, set(SUFFIXES.values()))}")
    if asked and named not in (asked, None):
        raise InputError(
            out, f"has the extension of {named}, not {asked}; change the name or --format"
        )
    if chosen := asked or named:
        return chosen
    raise InputError(out, f"give --format, or end the name in one of {', '.join(SUFFIXES)}")
