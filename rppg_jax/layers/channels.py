"""Statistics of each channel of a large clip, in a form that is quick on the CPU.

XLA is ten times slower there, or worse, when what is left of a sum is a few channels or a whole
frame. So the clip is summed to one row, and that row by a product with ones, which XLA does not
merge with the first sum. Each function is the other's transpose, so gradients are as quick.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.platform import on_cpu

Features = Float[Array, "*rows width channel"]

MANY_PIXELS = 8192


def is_large_on_cpu(x: Array) -> bool:
    """Whether the functions below are worth their while."""
    return on_cpu() and x.ndim > 2 and math.prod(x.shape[:-1]) >= MANY_PIXELS


def channel_mean(x: Features) -> Float[Array, "channel"]:
    row = x.mean(axis=tuple(range(x.ndim - 2)))
    return jnp.matmul(jnp.ones(len(row), x.dtype), row, precision="highest") / len(row)


def each_pixel(values: Float[Array, "channel"], like: Features) -> Features:
    """`values`, broadcast to the shape of `like`."""
    ones = jnp.ones(like.shape[-2], values.dtype)
    return jnp.broadcast_to(jnp.tensordot(ones, values, axes=0, precision="highest"), like.shape)
