"""The kinds of random draw that a scene is made of."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.utils.seeds import Seed, as_uniform, normals, split

Scalar = Float[Array, ""]
Range = tuple[float, float]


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


def log_level(amount: Scalar, least: float, most: float) -> Scalar:
    """Disturbances span orders of magnitude; most real clips are near the quiet end."""
    return least * (most / least) ** (amount**1.5)
