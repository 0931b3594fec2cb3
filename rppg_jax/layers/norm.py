"""Normalisation, always computed in float32."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.channels import channel_mean, each_pixel, is_large_on_cpu

# The name of the axis that `vmap` adds: through it, batch norm sees the other clips.
BATCH_AXIS = "batch"
KERAS_EPSILON = 1e-3
TORCH_EPSILON = 1e-5

Step = Callable[[Array], Array]


def batch_axis() -> str | None:
    """`BATCH_AXIS` inside a `vmap` of that name; None where a clip is by itself."""
    try:
        jax.lax.axis_size(BATCH_AXIS)
    except NameError:
        return None
    return BATCH_AXIS


class _LargeBatchNorm(nn.BatchNorm):
    """Flax's batch norm in training, with the sums that are quick on the CPU."""

    @nn.compact
    def __call__(self, x: Array) -> Array:  # type: ignore[override]
        shape = x.shape[-1:]
        mean, square = channel_mean(x), channel_mean(x * x)
        if self.axis_name and not self.is_initializing():
            mean, square = jax.lax.pmean((mean, square), self.axis_name)
        variance = jnp.maximum(square - mean**2, 0)
        for name, start, value in (("mean", jnp.zeros, mean), ("var", jnp.ones, variance)):
            running = self.variable("batch_stats", name, start, shape, jnp.float32)
            if not self.is_initializing():
                running.value = self.momentum * running.value + (1 - self.momentum) * value
        gain = self.param("scale", self.scale_init, shape) * jax.lax.rsqrt(variance + self.epsilon)
        offset = self.param("bias", self.bias_init, shape) - gain * mean
        return x * each_pixel(gain, x) + each_pixel(offset, x)


def batch_norm(
    x: Float[Array, "*space channel"], train: bool, name: str, epsilon: float = TORCH_EPSILON
) -> Float[Array, "*space channel"]:
    """Batch norm as a layer called `name`. Call it inside a compact module.

    In training it sees every clip of a `vmap` with `axis_name=BATCH_AXIS`, and otherwise only `x`.
    """
    norm = (_LargeBatchNorm if train and is_large_on_cpu(x) else nn.BatchNorm)(
        use_running_average=not train,
        momentum=0.9,
        epsilon=epsilon,
        axis_name=batch_axis(),
        name=name,
    )
    return norm(x.astype(jnp.float32)).astype(x.dtype)


def clip_norm(
    x: Float[Array, "*space channel"], name: str, epsilon: float
) -> Float[Array, "*space channel"]:
    """Batch norm's scale and bias, with the statistics of this clip alone."""
    norm = nn.LayerNorm(
        epsilon, reduction_axes=tuple(range(x.ndim - 1)), use_fast_variance=False, name=name
    )
    return norm(x.astype(jnp.float32)).astype(x.dtype)


def layer_norm(
    x: Float[Array, "*space channel"], name: str, epsilon: float = 1e-6
) -> Float[Array, "*space channel"]:
    """Layer norm over the channels, as a layer called `name`. Call it inside a compact module."""
    return nn.LayerNorm(epsilon, name=name)(x.astype(jnp.float32)).astype(x.dtype)


def instance_norm(
    x: Float[Array, "*space channel"], epsilon: float = TORCH_EPSILON
) -> Float[Array, "*space channel"]:
    """Zero mean and unit variance for each channel of this clip, with no parameters."""
    return _instance_norm(x.astype(jnp.float32), epsilon).astype(x.dtype)


def _centre_and_gain(x: Array, epsilon: float) -> tuple[Array, Array]:
    mean, spread = _over_space(x)
    centre = mean(x)
    variance = mean((x - spread(centre)) ** 2)
    # A flat channel passes no gradient: through a dozen of these norms it would overflow.
    return centre, jnp.where(variance > 0, jax.lax.rsqrt(variance + epsilon), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _instance_norm(x: Array, epsilon: float) -> Array:
    centre, gain = map(_over_space(x)[1], _centre_and_gain(x, epsilon))
    return (x - centre) * gain


@_instance_norm.defjvp
def _instance_norm_jvp(epsilon: float, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """In terms of the input alone, so that the backward pass keeps no other copy of the clip."""
    (x,), (change,) = primals, tangents
    (mean, spread), (centre, gain) = _over_space(x), _centre_and_gain(x, epsilon)
    centre_change = mean(change)
    gain_change = gain**3 * (centre * centre_change - mean(x * change))
    offset_change = spread(gain * centre_change + centre * gain_change)
    y = (x - spread(centre)) * spread(gain)
    return y, change * spread(gain) + x * spread(gain_change) - offset_change


def _over_space(x: Array) -> tuple[Step, Step]:
    space = tuple(range(x.ndim - 1))
    return _statistics(x, space, lambda values: _mean(values, space))


def _statistics(x: Array, axis: object, plain_mean: Step) -> tuple[Step, Step]:
    """How to take a mean over `axis`, and how to broadcast it back."""
    if axis == tuple(range(x.ndim - 1)) and is_large_on_cpu(x):
        return channel_mean, lambda values: each_pixel(values, x)
    return plain_mean, lambda values: values


def _mean(x: Float[Array, "*shape"], axes: tuple[int, ...]) -> Float[Array, "..."]:
    """An axis at a time: one float32 sum over a whole clip would lose digits."""
    for axis in axes:
        x = x.mean(axis, keepdims=True)
    return x


def standardize(
    x: Float[Array, "*shape"], axis: int | tuple[int, ...] | None = None, floor: float = 1e-6
) -> Float[Array, "*shape"]:
    """Zero mean and unit variance over `axis`; finite in value and gradient on a flat input."""
    mean, spread = _statistics(x, axis, lambda values: values.mean(axis, keepdims=True))
    centred = x - spread(mean(x))
    # Over many values the first mean is off by more than the pulse's last digits.
    centred -= spread(mean(centred))
    return centred / spread(jnp.sqrt(mean(centred**2) + 1e-20) + floor)
