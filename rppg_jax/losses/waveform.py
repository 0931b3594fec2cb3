"""Losses on the shape of the wave. Each takes a `Target`, or the label alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.losses.target import Scalar, Target, Wave, across_batch, wave_of


def mae(predicted: Wave, target: Target | Wave) -> Scalar:
    """The mean absolute error."""
    return jnp.mean(jnp.abs(predicted - wave_of(target)))


def mse(predicted: Wave, target: Target | Wave) -> Scalar:
    """The mean squared error."""
    return jnp.mean((predicted - wave_of(target)) ** 2)


def _unit_vector(wave: Wave) -> Wave:
    centred = wave - wave.mean()
    return centred * jax.lax.rsqrt(jnp.sum(centred**2) + 1e-12)


def pearson(predicted: Wave, target: Target | Wave) -> Scalar:
    """1 - r. A flat wave correlates with nothing: the loss is 1, with a finite gradient."""
    return 1 - jnp.sum(_unit_vector(predicted) * _unit_vector(wave_of(target)))


negative_pearson = pearson


def batch_pearson(predicted: Float[Array, "batch time"], target: Target | Array) -> Scalar:
    """1 - r across the clips of a batch, averaged over frames, as FactorizePhys and iBVPNet do."""
    outputs, labels = jnp.atleast_2d(*across_batch(predicted, wave_of(target)))
    return jax.vmap(pearson, in_axes=1)(outputs, labels).mean()
