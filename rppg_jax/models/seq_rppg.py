"""Seq-rPPG (Wang et al., PhysBench, 2023): convolutions over time and over frequency."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import (
    KERAS_EPSILON,
    Conv,
    ConvBlock,
    PatchConv,
    SpectralBlock,
    full_precision,
    normalize_per_pixel,
    standardize,
)
from rppg_jax.models import ModelSpec, Network, Recipe

RECIPE = Recipe(loss="mae", optimizer="nadam", learning_rate=1e-3, batch_size=32, epochs=10)


class SeqRppg(Network):
    frames: int = 450
    size: int = 8
    fps: float = 30.0
    # Normalise each pixel over time, in place of the paper's each colour over the whole clip.
    temporal_norm: bool = False
    # The ablations: turn one kind of block off.
    spectral: bool = True
    convolutions: bool = True

    @property
    def spec(self) -> ModelSpec:
        return ModelSpec(
            self.frames, self.size, self.size, self.fps, recipe=RECIPE, short_frames=240
        )

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        pixels = clip.reshape(len(clip), -1, 3)
        if self.temporal_norm:
            pixels = normalize_per_pixel(pixels, self.fps)
        else:
            pixels = standardize(pixels, axis=(0, 1))
        steps = pixels.swapaxes(1, 2).reshape(3 * len(clip), -1)
        with full_precision():
            x = PatchConv(64, (3,), name="colour_mix")(steps).astype(self.dtype)
        for stage, (spectral_kernel_size, features, kernel_size) in enumerate(
            [(5, 64, 10), (3, 32, 5)]
        ):
            if self.spectral:
                x = self.block(SpectralBlock)(
                    spectral_kernel_size, train, name=f"spectral_{stage}"
                )(x)
            if self.convolutions:
                x = self.block(ConvBlock)(
                    features, (kernel_size,), train, epsilon=KERAS_EPSILON, name=f"temporal_{stage}"
                )(x)
        return Conv(1, (1,), name="readout")(x.astype(jnp.float32))[:, 0]
