"""Contrast-Phys's network (Sun and Li, 2022): a PhysNet with a wave for each part of the face."""

import functools
from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import Conv, ConvBlock, full_precision, mean_pool
from rppg_jax.models import Baseline, Form, ModelSpec, Recipe, require_multiple

RECIPE = Recipe(
    "contrast-phys", "adamw", 1e-5, weight_decay=0.01, batch_size=2, epochs=30, augmentation="none"
)
SPACE, BOTH = (1, 2, 2), (2, 2, 2)
# Across and down.
REGIONS = 2


class ContrastPhys(Baseline):
    """Contrast-Phys (Sun and Li, 2022): a PhysNet with one waveform per face region.

    It returns the mean of the four regions' waveforms, and sows them as "waves", row by row.
    """

    FORMS: ClassVar[Mapping[str, Form]] = {
        "original": Form(RECIPE, "per-colour", crop="toolbox-tracked")
    }

    frames: int = 300
    size: int = 128
    fps: float = 30.0
    width: int = 64

    @property
    def spec(self) -> ModelSpec:
        require_multiple(2, width=self.width)
        require_multiple(16 * REGIONS, size=self.size)
        if self.frames < 4:
            raise ValueError("frames must be 4 or more")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        block = functools.partial(self.block(ConvBlock), train=train, activation=nn.elu)
        with full_precision():
            x = block(self.width // 2, (1, 5, 5), name="stem")(self.preprocessed(clip))
        for stage, pool in enumerate((SPACE, BOTH, BOTH, SPACE)):
            x = mean_pool(x, pool).astype(self.dtype)
            for index in (2 * stage, 2 * stage + 1):
                x = block(self.width, (3, 3, 3), name=f"encode_{index}")(x)
        for index, frames in enumerate((len(clip) // 2, len(clip))):
            x = block(self.width, (3, 1, 1), name=f"decode_{index}")(x.repeat(2, axis=0))
            # Make up for a frame that a pool dropped.
            x = jnp.concatenate([x, x[-1:]]) if len(x) < frames else x
        regions = mean_pool(x.astype(jnp.float32), (1, *(n // REGIONS for n in x.shape[1:3])))
        waves = Conv(1, (1, 1, 1), name="readout")(regions).reshape(len(clip), -1).T
        self.sow("intermediates", "waves", waves)
        return waves.mean(axis=0)
