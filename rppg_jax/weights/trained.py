"""A model with its weights. Importing this loads no JAX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rppg_jax.models.registry import Architecture, Variables


@dataclass(frozen=True)
class Trained:
    architecture: Architecture
    variables: Variables
    calibrated: bool = False
    # How the weights were made, as their file records it.
    made_by: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def streams(self) -> bool:
        """Whether the model is causal and offers `init_state` and `step`."""
        return can_stream(self.architecture)

    @property
    def needs_colour(self) -> bool:
        """Whether the model reads the pulse from the differences between colour channels."""
        return bool(getattr(self.architecture.module, "needs_colour", False))


def can_stream(architecture: Architecture) -> bool:
    own = getattr(architecture.module, "nnx_source", architecture.module)
    return all(callable(getattr(own, name, None)) for name in ("init_state", "step"))
