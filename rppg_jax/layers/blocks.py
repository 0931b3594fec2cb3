"""Convolution, norm, activation and pooling, in the order that most of the models use."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from rppg_jax.layers.conv import LECUN_NORMAL, Conv, Features, Initializer, split_into_patches
from rppg_jax.layers.conv_chunks import shifted_copies
from rppg_jax.layers.conv_forms import Kernel, Padding
from rppg_jax.layers.norm import TORCH_EPSILON, batch_norm, clip_norm, instance_norm


def _larger(x: Features, other: Features) -> Features:
    # By comparing neighbours. The gradient of `max` looks for values equal to the result, and
    # finds none when XLA computes them a second time with other rounding.
    return jnp.where(other > x, other, x)


def max_pool(
    x: Features, size: tuple[int, ...], strides: tuple[int, ...] = (), padding: tuple[int, ...] = ()
) -> Features:
    """The maximum of each patch of `size` over the leading axes. What is left over is dropped.

    `strides` (by default `size`) and `padding` have one value an axis, as in PyTorch.
    """
    if padding:
        widths = [(cells, cells) for cells in padding] + [(0, 0)] * (x.ndim - len(padding))
        x = jnp.pad(x, widths, constant_values=jnp.finfo(x.dtype).min)
    if strides:
        return functools.reduce(_larger, shifted_copies(x, size, strides))
    x = split_into_patches(x, size)
    for axis in range(1, len(size) + 1):
        x = functools.reduce(_larger, jnp.unstack(x, axis=axis))
    return x


def mean_pool(x: Features, size: tuple[int, ...]) -> Features:
    """The mean of each patch of `size`, one length an axis. What is left over is dropped."""
    return split_into_patches(x, size).mean(axis=tuple(range(1, 2 * len(size), 2)))


class ConvBlock(nn.Module):
    """Convolution, batch norm, activation and an optional max-pool, in any dimension."""

    features: int
    kernel_size: tuple[int, ...]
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
    # As for `Conv`.
    padding: Padding | tuple[int, ...] = "SAME"
    strides: tuple[int, ...] = ()
    fold: Callable[[Kernel], Kernel] | None = None

    @nn.compact
    def __call__(self, x: Features) -> Features:
        conv = Conv(
            self.features,
            self.kernel_size,
            use_bias=self.use_bias,
            depthwise=self.depthwise,
            kernel_init=self.kernel_init,
            padding=self.padding,
            strides=self.strides,
            fold=self.fold,
            name="conv",
        )
        if self.own_statistics and not (self.train or self.is_initializing()):
            y = clip_norm(conv(x), "norm", self.epsilon)
        else:
            y = batch_norm(conv(x), self.train, "norm", self.epsilon)
        if self.activation:
            y = self.activation(y)
        if self.residual:
            point = (1,) * len(self.kernel_size)
            y += Conv(self.features, point, use_bias=False, strides=self.strides, name="shortcut")(
                x
            )
        return max_pool(y, self.pool) if self.pool else y


class TanhBlock(nn.Module):
    """Convolution, tanh and instance norm: the unit of FactorizePhys and iBVPNet."""

    features: int
    kernel_size: tuple[int, ...]
    # As for `Conv`.
    padding: Padding | tuple[int, ...] = "SAME"
    strides: tuple[int, ...] = ()
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Features) -> Features:
        conv = Conv(
            self.features,
            self.kernel_size,
            self.padding,
            self.use_bias,
            strides=self.strides,
            name="conv",
        )
        return instance_norm(jnp.tanh(conv(x)))
