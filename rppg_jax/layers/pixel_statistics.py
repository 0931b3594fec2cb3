"""What each pixel's own signal says about it. Nothing here is learned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers.temporal import DARKEST, filter_time, moving_mean_matrix

# Brightness and two colour differences. Light and motion mostly change the first alone.
OPPONENT = np.array([[1, 1, 1], [-1, 1, 0], [0, 1, -1]], np.float32) / [[3], [1], [1]]
# Relative changes are counted in this unit, which is about the size of a pulse.
UNIT = 2e-3


class Pixels(NamedTuple):
    # Two views of each pixel's three channels: scaled to unit size, and divided by its covariance.
    signals: Float[Array, "step 6 pixel"]
    description: Float[Array, "pixel feature"]


def _pulse_band_matrix(frames: int, fps: float) -> Float[np.ndarray, "step time"]:
    """Passes about 0.6 to 4 Hz, and halves the frame rate."""
    smooth = moving_mean_matrix(frames, 0.035 * fps)
    passed = smooth - moving_mean_matrix(frames, 0.25 * fps)
    return (passed[0::2] + passed[1::2]) / 2


def _solve_3x3(
    matrix: list[list[Float[Array, "pixel"]]], x: list[Float[Array, "step pixel"]]
) -> list[Float[Array, "step pixel"]]:
    """By cofactors, which every runtime can do."""

    def cofactor(i: int, j: int) -> Float[Array, "pixel"]:
        (a, b), (c, d) = (((k + 1) % 3, (k + 2) % 3) for k in (i, j))
        return matrix[a][c] * matrix[b][d] - matrix[a][d] * matrix[b][c]

    determinant = sum(matrix[0][j] * cofactor(0, j) for j in range(3))
    return [sum((cofactor(i, j) / determinant)[None] * x[j] for j in range(3)) for i in range(3)]  # type: ignore[misc]


def _damp_bursts(x: Float[Array, "step 3 pixel"], rate_hz: float) -> Float[Array, "step 3 pixel"]:
    """Turn a pixel down while a blink or a jerk passes through it."""
    power = jnp.sum(x**2, axis=1) + 0.05
    local = filter_time(moving_mean_matrix(len(x), 0.3 * rate_hz), power)
    usual = 1 / jnp.mean(1 / local, axis=0, keepdims=True)
    return x / jnp.sqrt(1 + local / (3 * usual))[:, None]


def _looks(mean: Float[Array, "height width 3"]) -> Float[Array, "pixel feature"]:
    """Place, and colour against the middle of the face: the same for every skin tone."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in mean.shape[:2]), indexing="ij")
    middle = np.exp(-3 * (x**2 + y**2)).astype(np.float32)[..., None]
    colour = jnp.log(mean + DARKEST)
    colour -= (colour * middle).sum(axis=(0, 1), keepdims=True) / middle.sum()
    contrast = jnp.tanh(colour @ (OPPONENT.T * [1.5, 5, 5]).astype(np.float32))
    place = np.stack([np.abs(x), y, x**2 + y**2], axis=-1).astype(np.float32)
    return jnp.concatenate([contrast, place], axis=-1).reshape(-1, 6)


def analyse_pixels(clip: Float[Array, "time height width 3"], fps: float) -> Pixels:
    mean = clip.mean(axis=0)
    change = ((clip - mean[None]) / (UNIT * (mean[None] + DARKEST))).reshape(len(clip), -1, 3)
    passed = filter_time(_pulse_band_matrix(len(clip), fps), change)
    opponent = jnp.einsum("oc,spc->sop", OPPONENT.astype(np.float32), passed, precision="highest")
    damped = _damp_bursts(opponent, fps / 2)
    x = [damped[:, channel] for channel in range(3)]

    # The ridge keeps a flat or clipped channel from being turned up without limit.
    variance = [1.02 * jnp.mean(each**2, axis=0) + 0.003 for each in x]
    pairs = {(i, j): jnp.mean(x[i] * x[j], axis=0) for i, j in ((0, 1), (0, 2), (1, 2))}
    covariance = [
        [variance[i] if i == j else pairs[min(i, j), max(i, j)] for j in range(3)] for i in range(3)
    ]
    # Divided by the covariance, noise that the channels share cancels, and clean pixels stand out.
    cleaned = jnp.stack(_solve_3x3(covariance, x), axis=1)
    cleaned /= jnp.sqrt(jnp.mean(cleaned**2) + 1e-6)
    deviation = jnp.sqrt(jnp.stack(variance))
    scaled = damped / deviation[None]

    log_size = jnp.log(deviation)
    roughness = jnp.mean(jnp.diff(scaled, axis=0) ** 2, axis=0)
    correlation = jnp.stack([pairs[i, j] / (deviation[i] * deviation[j]) for i, j in pairs])
    facts = [0.5 * log_size, log_size - log_size.mean(1, keepdims=True), roughness, correlation]
    description = jnp.concatenate([jnp.concatenate(facts).T, _looks(mean)], axis=-1)
    return Pixels(jnp.concatenate([scaled, cleaned], axis=1), description)
