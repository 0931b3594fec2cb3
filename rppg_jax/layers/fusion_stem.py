"""The stem of RhythmFormer and RhythmMamba."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.blocks import ConvBlock, max_pool
from rppg_jax.layers.conv import full_precision

Frames = Float[Array, "time height width channel"]


class FusionStem(nn.Module):
    """The stem of RhythmFormer and RhythmMamba, which fuses frames and frame differences.

    Two convolutions on each frame are mixed with two on the differences among its five nearest
    frames. The first has stride 2 and is pooled, so height and width are divided by 4.

    Attributes:
        features: The output channels of the first and second convolution.
        kernel_sizes: Their kernel sizes.
        overlapping_pool: The first pool is 3x3, as in RhythmFormer, and not 2x2.
        second_pool: Halve the size again at the end, as in RhythmMamba.
        dtype: The compute type after the first convolution, which needs full precision.
    """

    features: tuple[int, int] = (64, 64)
    kernel_sizes: tuple[int, int] = (5, 3)
    train: bool = False
    overlapping_pool: bool = True
    second_pool: bool = False
    dtype: str = "float32"

    @nn.compact
    def __call__(self, clip: Frames) -> Frames:
        sizes = [(1, size, size) for size in self.kernel_sizes]

        def first(x: Frames, name: str) -> Frames:
            with full_precision():
                x = ConvBlock(self.features[0], sizes[0], self.train, strides=(1, 2, 2), name=name)(
                    x
                )
            window = ((1, 3, 3), (1, 2, 2), (0, 1, 1)) if self.overlapping_pool else ((1, 2, 2),)
            return max_pool(x, *window).astype(self.dtype)

        def second(x: Frames, name: str) -> Frames:
            pool = (1, 2, 2) if self.second_pool else None
            return ConvBlock(self.features[1], sizes[1], self.train, pool=pool, name=name)(x)

        steps = jnp.pad(clip[1:] - clip[:-1], ((2, 2), (0, 0), (0, 0), (0, 0)))
        around = jnp.concatenate([steps[lag : lag + len(clip)] for lag in range(4)], axis=-1)
        still, moving = first(clip, "frame_0"), first(around, "change_0")
        return (second((still + moving) / 2, "frame_1") + second(moving, "change_1")) / 2
