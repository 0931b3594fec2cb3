"""The RGB-NIR fusion transformer (RePSS 2025): an encoder a camera, then shared TDC blocks."""

import dataclasses
import math

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.models import Modality, ModelSpec, transformer_base

RECIPE = dataclasses.replace(
    transformer_base.RECIPE, loss="composite", batch_size=8, epochs=50, schedule="halving"
)


class FusionTdt(transformer_base.VideoTransformer):
    """The RGB-NIR fusion transformer (RePSS 2025): an encoder per camera, then shared blocks.

    Attributes:
        modalities: The cameras. With one, it is the same network without the other's encoder.
    """

    modalities: tuple[Modality, ...] = dataclasses.field(default=("rgb", "nir"), kw_only=True)

    @property
    def spec(self) -> ModelSpec:
        return self.make_spec(self.modalities, RECIPE)

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width channel"], train: bool = False
    ) -> Float[Array, "time"]:
        views = {"rgb": clip[..., :3], "nir": clip[..., -1:]}
        encoded = [
            self.stem(views[name], train, f"{name}_stem", residual=True) for name in self.modalities
        ]
        config = self.block_config(math.sqrt(self.width / self.heads), last_activation=True)
        tokens = self.all_stages(self.embed(jnp.concatenate(encoded, axis=-1)), config, train)
        return self.read_out(self.frame_features(tokens, train))
