"""Losses on the shape of the wave. Each takes a `Target`, or the label alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.losses.target import Scalar, Target, Wave, across_batch, wave_of


def mae(predicted: Wave, target: Target | Wave) -> Scalar:
    """The mean absolute error (L1 loss) between the predicted and label waveforms."""
    return jnp.mean(jnp.abs(predicted - wave_of(target)))


def mse(predicted: Wave, target: Target | Wave) -> Scalar:
    """The mean squared error between the predicted and label waveforms."""
    return jnp.mean((predicted - wave_of(target)) ** 2)


def _unit_vector(wave: Wave) -> Wave:
    centred = wave - wave.mean()
    return centred * jax.lax.rsqrt(jnp.sum(centred**2) + 1e-12)


def pearson(predicted: Wave, target: Target | Wave) -> Scalar:
    """The negative Pearson loss, 1 - r. For a flat waveform it is 1, with a finite gradient."""
    return 1 - jnp.sum(_unit_vector(predicted) * _unit_vector(wave_of(target)))


negative_pearson = pearson


def batch_pearson(predicted: Float[Array, "batch time"], target: Target | Array) -> Scalar:
    """Negative Pearson loss across the batch axis, as FactorizePhys and iBVPNet compute it.

    It is 1 - r across the clips of a batch, averaged over frames.
    """
    outputs, labels = jnp.atleast_2d(*across_batch(predicted, wave_of(target)))
    return jax.vmap(pearson, in_axes=1)(outputs, labels).mean()
