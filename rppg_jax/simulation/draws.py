"""Random draws from a 32-bit seed, by hashing a counter.

A scene makes dozens of draws, and `jax.random` would compile a Threefry loop for each. Hashes cost
next to nothing, and let noise be a function of the frame number, so any frame renders by itself.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, PRNGKeyArray, UInt32

Scalar = Float[Array, ""]
Seed = UInt32[Array, ""]
Range = tuple[float, float]

GOLDEN_RATIO_BITS = np.uint32(0x9E3779B9)


def _scramble(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser: each bit of the input flips half the bits of the output."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


def fold_in(seed: UInt32[Array, "..."], counter: Integer[ArrayLike, "..."]) -> UInt32[Array, "..."]:
    """Fresh random bits for each counter, which also serve as new seeds."""
    return _scramble(seed + (jnp.asarray(counter).astype(jnp.uint32) + 1) * GOLDEN_RATIO_BITS)


def seed_from(key: PRNGKeyArray) -> Seed:
    return jax.random.bits(key, dtype=jnp.uint32)


def split(seed: Seed, count: int) -> UInt32[Array, "count"]:
    return fold_in(seed, np.arange(count))


def as_uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform in 0..1."""
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2**-24


def as_normal(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum of four random bytes, standardised: all but Gaussian out to three deviations."""
    total = (bits & 255) + (bits >> 8 & 255) + (bits >> 16 & 255) + (bits >> 24)
    return (total.astype(jnp.int32) - 510).astype(jnp.float32) * math.sqrt(3 / (256**2 - 1))


def normals(seed: Seed, *shape: int) -> Float[Array, "*shape"]:
    return as_normal(fold_in(seed, jnp.arange(math.prod(shape)).reshape(shape)))


def uniforms(seed: Seed, **ranges: Range) -> dict[str, Scalar]:
    """One uniform draw from each named range."""
    low, high = np.array(list(ranges.values()), np.float32).T
    drawn = low + (high - low) * as_uniform(split(seed, len(ranges)))
    return dict(zip(ranges, drawn, strict=True))


def wander(
    seed: Seed, cutoffs_hz: Float[Array, "track"], frames: int, fps: float
) -> Float[Array, "track time"]:
    """Gaussian tracks of unit variance, whose spectra fall off above their cut-offs."""
    length = frames + int(2 * fps)  # The spare end keeps a track from closing on its start.
    frequencies_hz = np.fft.rfftfreq(length, 1 / fps).astype(np.float32)
    gain = 1 / (1 + (frequencies_hz[None] / cutoffs_hz[:, None]) ** 2)
    gain /= jnp.sqrt(jnp.mean(gain**2, axis=1, keepdims=True))
    white = normals(seed, len(cutoffs_hz), length)
    return jnp.fft.irfft(jnp.fft.rfft(white) * gain, length)[:, :frames]


def log_level(amount: Float[ArrayLike, ""], least: float, most: float) -> Scalar:
    """Disturbances span orders of magnitude; most real clips are near the quiet end."""
    return least * (most / least) ** (jnp.asarray(amount) ** 1.5)
