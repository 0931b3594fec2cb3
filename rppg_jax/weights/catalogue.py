"""What `rppg models` reports about a model."""

from collections.abc import Mapping
from typing import Any

from rppg_jax.models.cost import cost
from rppg_jax.models.registry import Architecture
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.importing import IMPORTABLE
from rppg_jax.weights.resolve import resolve_model


def describe_model(model: str, options: Mapping[str, Any]) -> dict[str, Any]:
    found = resolve_model(model, options)
    if not isinstance(found, Architecture):
        raise InputError(model, "is a plain function, which cannot be traced")
    spec, counted = found.spec, cost(found)
    sources = {
        "shipped": shipped_weights(model) or shipped_weights(found.name),
        "import": found.name in IMPORTABLE,
        "train": True,
    }
    return {
        "model": model,
        "input": spec.clip_shape,
        "fps": spec.fps,
        "modalities": spec.modalities,
        "output": spec.output,
        **counted._asdict(),
        "weights": [name for name, there in sources.items() if there and counted.parameters],
        "options": options_of(found.module),
        "recipe": options_of(spec.recipe) if counted.parameters else None,
    }
