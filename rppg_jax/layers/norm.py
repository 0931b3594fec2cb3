"""Normalisation, always computed in float32."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# The name of the axis that `vmap` adds: through it, batch norm sees the other clips.
BATCH_AXIS = "batch"
KERAS_EPSILON = 1e-3
TORCH_EPSILON = 1e-5


def batch_axis() -> str | None:
    """`BATCH_AXIS` inside a `vmap` of that name; None where a clip is by itself."""
    try:
        jax.lax.axis_size(BATCH_AXIS)
    except NameError:
        return None
    return BATCH_AXIS


def batch_norm(
    x: Float[Array, "*space channel"], train: bool, name: str, epsilon: float = TORCH_EPSILON
) -> Float[Array, "*space channel"]:
    """Batch norm as a layer called `name`. Call it inside a compact module.

    In training it sees every clip of a `vmap` with `axis_name=BATCH_AXIS`, and otherwise only `x`.
    """
    norm = nn.BatchNorm(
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
    space = tuple(range(x.ndim - 1))
    centred = x.astype(jnp.float32) - _mean(x.astype(jnp.float32), space)
    variance = _mean(centred**2, space)
    # A flat channel passes no gradient: through a dozen of these norms it would overflow.
    return (centred * jnp.where(variance > 0, jax.lax.rsqrt(variance + epsilon), 0)).astype(x.dtype)


def _mean(x: Float[Array, "*shape"], axes: tuple[int, ...]) -> Float[Array, "..."]:
    """An axis at a time: one float32 sum over a whole clip would lose digits."""
    for axis in axes:
        x = x.mean(axis, keepdims=True)
    return x


def standardize(
    x: Float[Array, "*shape"], axis: int | tuple[int, ...] | None = None, floor: float = 1e-6
) -> Float[Array, "*shape"]:
    """Zero mean and unit deviation over `axis`; finite in value and gradient on a flat input."""
    centred = x - x.mean(axis, keepdims=True)
    # Over many values the first mean is off by more than the pulse's last digits.
    centred -= centred.mean(axis, keepdims=True)
    return centred / (jnp.sqrt(jnp.mean(centred**2, axis, keepdims=True) + 1e-20) + floor)
