"""The RGB-NIR fusion transformer (RePSS 2025): an encoder a camera, then shared TDC blocks."""

import dataclasses
import math

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.models import ModelSpec, transformer_base

RECIPE = dataclasses.replace(
    transformer_base.RECIPE, loss="composite", batch_size=8, epochs=50, schedule="halving"
)


class FusionTdt(transformer_base.VideoTransformer):
    """The RGB-NIR fusion transformer (RePSS 2025): an encoder per camera, then shared blocks."""

    @property
    def spec(self) -> ModelSpec:
        return self.make_spec(("rgb", "nir"), RECIPE)

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 4"], train: bool = False
    ) -> Float[Array, "time"]:
        rgb = self.stem(clip[..., :3], train, "rgb_stem", residual=True)
        nir = self.stem(clip[..., 3:], train, "nir_stem", residual=True)
        config = self.block_config(math.sqrt(self.width / self.heads), last_activation=True)
        tokens = self.all_stages(self.embed(jnp.concatenate([rgb, nir], axis=-1)), config, train)
        return self.read_out(self.frame_features(tokens, train))
