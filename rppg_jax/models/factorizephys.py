"""FactorizePhys (Joshi et al., 2024): a small 3D network, trained with attention by NMF."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import (
    Conv,
    FactorizedAttention,
    TanhBlock,
    branch,
    dropout,
    frame_differences,
    instance_norm,
)
from rppg_jax.models import Baseline, Form, ModelSpec, require_multiple, toolbox_form

CUBE, IN_TIME = (3, 3, 3), (1, 0, 0)
# The unpadded convolutions leave one pixel of this.
SMALLEST_SIZE = 71
# Each unit's features, in quarters of the width.
QUARTERS = (2, 3, 3, 3, 4, 4, 4, 4, 4, 3, 2)
STRIDED, BEFORE_ATTENTION = (1, 4), 9


class FactorizePhys(Baseline):
    """Eleven tanh units on frame differences. As published, attention acts in training alone."""

    FORMS: ClassVar[Mapping[str, Form]] = {
        "toolbox": toolbox_form("raw", "wave", loss="batch-pearson", learning_rate=1e-3, epochs=10)
    }

    frames: int = 160
    size: int = 72
    fps: float = 30.0
    width: int = 16
    dropout: float = 0.1
    attention: Literal["never", "training", "always"] = "training"
    factorization_steps: int = 4

    @property
    def spec(self) -> ModelSpec:
        require_multiple(4, width=self.width)
        require_multiple(1, factorization_steps=self.factorization_steps)
        if self.size < SMALLEST_SIZE or not 0 <= self.dropout < 1:
            raise ValueError(f"size must be {SMALLEST_SIZE} or more, and dropout from 0 to under 1")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        seed = self.dropout_seed(train and self.dropout > 0)
        x = instance_norm(frame_differences(self.preprocessed(clip)))
        x = x.astype(self.dtype)
        for index, quarters in enumerate(QUARTERS):
            if index == BEFORE_ATTENTION:
                x = self._attend(x, train)
            x = self.block(TanhBlock)(
                self.width * quarters // 4,
                CUBE,
                IN_TIME if index else "SAME",
                (1, 2, 2) if index in STRIDED else (),
                use_bias=False,
                name=f"unit_{index}",
            )(x)
            if index % 3 == 2:
                x = dropout(x, self.dropout, branch(seed, index), whole_channels=True)
        wave = Conv(1, CUBE, IN_TIME, use_bias=False, name="readout")(x.astype(jnp.float32))
        return wave.mean(axis=(1, 2, 3))

    @nn.nowrap
    def _attend(self, x: Array, train: bool) -> Array:
        used = self.attention == "always" or (self.attention == "training" and train)
        if not used and not (self.attention == "training" and self.is_initializing()):
            return x
        attended = FactorizedAttention(self.factorization_steps, train, name="attention")(x)
        return attended if used else x
