"""Random numbers from a 32-bit seed, by hashing a counter.

`jax.random` compiles a Threefry loop for every draw, and on a CPU takes longer over a clip's noise
than a small model takes over the clip. Hashes cost next to nothing, and let noise be a function of
the frame number, so that any simulated frame renders by itself.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, PRNGKeyArray, UInt32

Seed = UInt32[Array, ""]

GOLDEN_RATIO_BITS = np.uint32(0x9E3779B9)


def _scramble(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser: each bit of the input flips half the bits of the output."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


def fold_in(seed: UInt32[Array, "..."], counter: Integer[ArrayLike, "..."]) -> UInt32[Array, "..."]:
    """Derive random bits from a seed for each counter; they can also serve as new seeds."""
    return _scramble(seed + (jnp.asarray(counter).astype(jnp.uint32) + 1) * GOLDEN_RATIO_BITS)


def seed_from(key: PRNGKeyArray) -> Seed:
    """Convert a JAX PRNG key to a seed."""
    return jax.random.bits(key, dtype=jnp.uint32)


def split(seed: Seed, count: int) -> UInt32[Array, "count"]:
    return fold_in(seed, np.arange(count))


def as_uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform in 0..1."""
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2**-24


def as_normal(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum of four random bytes, standardised: nearly Gaussian out to three sigma."""
    total = (bits & 255) + (bits >> 8 & 255) + (bits >> 16 & 255) + (bits >> 24)
    return (total.astype(jnp.int32) - 510).astype(jnp.float32) * math.sqrt(3 / (256**2 - 1))


def normals(seed: Seed, *shape: int) -> Float[Array, "*shape"]:
    return as_normal(fold_in(seed, jnp.arange(math.prod(shape)).reshape(shape)))
