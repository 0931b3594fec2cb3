"""Dropout with a hashed mask, which compiles and runs far quicker than a Threefry one."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.utils.seeds import Seed, as_uniform, fold_in, seed_from


def dropout_seed(module: nn.Module, train: bool) -> Seed | None:
    """Return a seed from the module's "dropout" key in training, otherwise None (no dropout)."""
    return seed_from(module.make_rng("dropout")) if train else None


def branch(seed: Seed | None, number: int) -> Seed | None:
    """Derive an independent seed for use `number`. None, which means inference, stays None."""
    return None if seed is None else fold_in(seed, number)


def dropout(
    x: Float[Array, "*shape"], rate: float, seed: Seed | None, whole_channels: bool = False
) -> Float[Array, "*shape"]:
    """Apply dropout: zero a fraction `rate` of the values or channels, and rescale the rest.

    With no seed, return `x`.
    """
    if seed is None or rate == 0:
        return x
    shape = (1,) * (x.ndim - 1) + x.shape[-1:] if whole_channels else x.shape
    kept = as_uniform(fold_in(seed, jnp.arange(math.prod(shape)).reshape(shape))) >= rate
    return jnp.where(kept, x / (1 - rate), 0)
