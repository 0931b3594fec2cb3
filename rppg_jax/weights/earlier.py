"""What the weights of earlier releases mean today."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_jax.weights import SHIPPED, shipped_weights
from rppg_jax.weights.file import Weights, arrays_digest, read_weights


def earlier_versions(name: Any) -> list[Path]:
    """The files that this name of shipped weights stood for in earlier releases."""
    is_shipped = isinstance(name, str) and shipped_weights(name)
    return sorted(SHIPPED.glob(f"{name}-v*.safetensors")) if is_shipped else []


def as_shipped_then(init: Any, saved: Mapping[str, Any]) -> Any:
    """`init`; or the old weights, if it names shipped ones replaced since the run began."""
    if isinstance(init, str) and init == saved.get("init_from"):
        for path in earlier_versions(init):
            if arrays_digest(read_weights(path).arrays) == saved.get("init"):
                return path.stem
    return init


def is_calibrated(weights: Weights) -> bool:
    """Earlier trainers set the flag for one recipe, however short the run, which proves nothing.

    So from that recipe it counts only for the weights that ship, which were measured.
    """
    made_by = weights.made_by
    is_guessed = made_by.get("simulation") and made_by.get("recipe", {}).get("loss") == "mse"
    if not (weights.calibrated and is_guessed and "arrays" not in made_by):
        return weights.calibrated
    shipped = (read_weights(path).arrays for path in SHIPPED.glob("*.safetensors"))
    return arrays_digest(weights.arrays) in map(arrays_digest, shipped)
