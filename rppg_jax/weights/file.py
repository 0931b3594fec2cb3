"""A safetensors file that carries its own config."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

import rppg_jax
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_file

FORMAT = "rppg-jax-weights"
FORMAT_VERSION = 1
# One key for the whole header: safetensors orders several at random, and files would differ.
HEADER_KEY = "rppg_jax"


@dataclass(frozen=True)
class Weights:
    model: str
    # Every option, defaults included, so that a later change of default changes no old file.
    options: Mapping[str, Any]
    # By flat names such as "params.readout.kernel".
    arrays: Mapping[str, np.ndarray]
    # True if the output shrinks toward zero as the pulse fades, so that its size is a confidence.
    calibrated: bool = False
    made_by: Mapping[str, Any] = field(default_factory=dict)


def arrays_digest(arrays: Mapping[str, Any]) -> str:
    """A short name for these exact values."""
    hasher = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        hasher.update(name.encode() + np.asarray(array).tobytes())
    return hasher.hexdigest()[:16]


def write_weights(path: str | Path, weights: Weights, overwrite: bool = False) -> None:
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": rppg_jax.__version__,
        "model": weights.model,
        "options": dict(weights.options),
        "calibrated": weights.calibrated,
        "made_by": dict(weights.made_by),
    }
    arrays = {name: np.asarray(array, order="C") for name, array in weights.arrays.items()}
    with atomic_output(path, overwrite) as partial:
        partial.write_bytes(safetensors.numpy.save(arrays, {HEADER_KEY: json.dumps(header)}))


def read_weights(path: str | Path) -> Weights:
    try:
        with safetensors.safe_open(require_file(path), framework="numpy") as file:
            header = _checked_header(path, (file.metadata() or {}).get(HEADER_KEY))
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise InputError(
            path, "is not a valid safetensors file; for others' weights see rppg import-weights"
        ) from None
    return Weights(
        header["model"], header["options"], arrays, header["calibrated"], header["made_by"]
    )


def _checked_header(path: str | Path, text: str | None) -> dict[str, Any]:
    try:
        header = json.loads(text or "")
        version = int(header["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(path, "holds no rppg-jax config; see rppg import-weights") from None
    if version > FORMAT_VERSION:
        raise InputError(path, f"is weights format {version}, newer than this rppg-jax; upgrade it")
    kinds = {"model": str, "options": dict, "calibrated": bool, "made_by": dict}
    for key, kind in kinds.items():
        if not isinstance(header.get(key), kind):
            raise InputError(path, f"its config is damaged at '{key}'")
    return header
