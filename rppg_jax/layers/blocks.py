"""Convolution, norm, activation and pooling, in the order that most of the models use."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from rppg_jax.layers.conv import LECUN_NORMAL, Conv, Features, Initializer, split_into_patches
from rppg_jax.layers.norm import TORCH_EPSILON, batch_norm, clip_norm


def max_pool(x: Features, size: tuple[int, ...]) -> Features:
    """The maximum of each patch of `size`, one length an axis. What is left over is dropped."""
    # By comparing neighbours. The gradient of `max` looks for values equal to the result, and
    # finds none when XLA computes them a second time with other rounding.
    x = split_into_patches(x, size)
    for axis in range(1, len(size) + 1):
        x, *others = jnp.unstack(x, axis=axis)
        for other in others:
            x = jnp.where(other > x, other, x)
    return x


def mean_pool(x: Features, size: tuple[int, ...]) -> Features:
    """The mean of each patch of `size`, one length an axis. What is left over is dropped."""
    return split_into_patches(x, size).mean(axis=tuple(range(1, 2 * len(size), 2)))


class ConvBlock(nn.Module):
    """Convolution, batch norm, activation and an optional max-pool, over `len(taps)` axes."""

    features: int
    taps: tuple[int, ...]
    train: bool = False
    activation: Callable[[Array], Array] | None = nn.relu
    # A max-pool of this size comes last.
    pool: tuple[int, ...] | None = None
    epsilon: float = TORCH_EPSILON
    use_bias: bool = True
    depthwise: bool = False
    # Add the input, through a pointwise convolution, before the pool.
    residual: bool = False
    # At inference, normalise by the clip's own statistics in place of the running ones.
    own_statistics: bool = False
    kernel_init: Initializer = LECUN_NORMAL

    @nn.compact
    def __call__(self, x: Features) -> Features:
        conv = Conv(
            self.features,
            self.taps,
            use_bias=self.use_bias,
            depthwise=self.depthwise,
            kernel_init=self.kernel_init,
            name="conv",
        )
        if self.own_statistics and not (self.train or self.is_initializing()):
            y = clip_norm(conv(x), "norm", self.epsilon)
        else:
            y = batch_norm(conv(x), self.train, "norm", self.epsilon)
        if self.activation:
            y = self.activation(y)
        if self.residual:
            y += Conv(self.features, (1,) * len(self.taps), use_bias=False, name="shortcut")(x)
        return max_pool(y, self.pool) if self.pool else y
