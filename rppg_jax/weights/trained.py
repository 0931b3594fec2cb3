"""A model with its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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
        """Whether the model is causal and offers `init_state` and `step`, which gives the pulse."""
        own = getattr(self.architecture.module, "nnx_source", self.architecture.module)
        has_steps = all(callable(getattr(own, name, None)) for name in ("init_state", "step"))
        return has_steps and self.architecture.spec.targets == ("bvp",)

    @property
    def needs_colour(self) -> bool:
        """Whether the model reads the pulse from the differences between colour channels."""
        return bool(getattr(self.architecture.module, "needs_colour", False))
