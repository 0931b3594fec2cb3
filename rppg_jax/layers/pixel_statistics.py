"""What each pixel's own signal says about it. Nothing here is learned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers.temporal import DARKEST, filter_time, moving_mean_matrix

# Brightness and two colour differences. Light and motion mostly change the first alone.
OPPONENT = np.array([[1, 1, 1], [-1, 1, 0], [0, 1, -1]], np.float32) / [[3], [1], [1]]
# Relative changes are counted in this unit, which is about the size of a pulse.
UNIT = 2e-3
# Whitening halves a rhythm with this many times the mean power. Less would remove the pulse too.
WHITENING_RIDGE = 6.0


class Pixels(NamedTuple):
    """A clip's pixels in the pulse band, at half its frame rate, and what each one is like."""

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


def _opponent_change(clip: Float[Array, "time height width 3"]) -> Float[Array, "time 3 pixel"]:
    mean = clip.mean(axis=0)
    change = ((clip - mean[None]) / (UNIT * (mean[None] + DARKEST))).reshape(len(clip), -1, 3)
    return jnp.einsum("oc,tpc->top", OPPONENT.astype(np.float32), change, precision="highest")


def _describe(opponent: Float[Array, "step 3 pixel"], fps: float) -> Pixels:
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
    return Pixels(jnp.concatenate([scaled, cleaned], axis=1), jnp.concatenate(facts).T)


def _with_looks(pixels: Pixels, clip: Float[Array, "time height width 3"]) -> Pixels:
    looks = _looks(clip.mean(axis=0))
    return pixels._replace(description=jnp.concatenate([pixels.description, looks], axis=-1))


def analyse_pixels(clip: Float[Array, "time height width 3"], fps: float) -> Pixels:
    """Each pixel's signals and statistics, for a clip in 0..1 with an even number of frames."""
    passed = filter_time(_pulse_band_matrix(len(clip), fps), _opponent_change(clip))
    return _with_looks(_describe(passed, fps), clip)


def analyse_coded_pixels(
    clip: Float[Array, "time height width 3"], fps: float
) -> tuple[Pixels, Pixels, Float[Array, "step 4"]]:
    """`analyse_pixels`; the same of a steadied copy of the clip; and when its picture jumps.

    A codec holds the picture nearly still, and catches up at each key frame with a jump that is
    taller than the pulse. In the steadied copy each frame changes about as much as its neighbours.
    The jumps are those of brightness and of colour, in each of a step's two frames.
    """
    change = _opponent_change(clip)
    moves = change - jnp.concatenate([change[:1], change[:-1]])
    power = jnp.mean(moves**2 / (jnp.mean(moves**2, axis=0, keepdims=True) + 1e-3), axis=2)
    power = jnp.stack([power[:, 0], (power[:, 1] + power[:, 2]) / 2], axis=1)
    usual = filter_time(moving_mean_matrix(len(clip), 0.27 * fps), jnp.sqrt(power + 1e-4)) ** 2
    excess = power / usual
    steadied = moves / jnp.sqrt(0.1 + 0.7 * excess[:, :1] + 0.3 * excess[:, 1:])[..., None]
    # Summing the moves and passing the band are one matrix.
    summing = np.cumsum(_pulse_band_matrix(len(clip), fps)[:, ::-1], axis=1)[:, ::-1]
    passed = filter_time(summing, jnp.stack([moves, steadied], axis=1))
    both = jax.vmap(_describe, (1, None))(passed, fps)
    plain, steady = (Pixels(both.signals[i], both.description[i]) for i in range(2))
    return _with_looks(plain, clip), steady, jnp.log(0.5 + excess / 2).reshape(-1, 4)


def whiten_pixels(
    clip: Float[Array, "time height width channel"], fps: float
) -> Float[Array, "step height width channel"]:
    """Return each pixel's relative change in the pulse band, at half the frame rate.

    Rhythms that fill much of the picture, as motion and lamps do, are turned down, and so are noisy
    pixels. RGB becomes brightness and two colour differences. The result has unit variance.
    """
    mean = clip.mean(axis=0, keepdims=True)
    change = (clip - mean) / (UNIT * (mean + DARKEST))
    if clip.shape[-1] >= 3:
        mix = np.eye(clip.shape[-1], dtype=np.float32)
        mix[:3, :3] = OPPONENT.T
        change = jnp.matmul(change, mix, precision="highest")
    x = filter_time(_pulse_band_matrix(len(clip), fps), change.reshape(len(clip), -1))
    deviation = jnp.sqrt(jnp.mean(x**2, axis=0, keepdims=True) + 0.003)
    x /= deviation
    # Solves (1 + covariance / ridge) y = x, up to scale, by products alone, so that it exports.
    covariance = x @ x.T / (WHITENING_RIDGE * x.shape[1])
    half_range = jnp.sqrt(jnp.sum(covariance**2) + 1e-12) / 2
    residual = (half_range * jnp.eye(len(x)) - covariance) / (1 + half_range)
    for _ in range(5):
        x, residual = x + residual @ x, residual @ residual
    x /= deviation
    return (x * jax.lax.rsqrt(jnp.mean(x**2) + 1e-9)).reshape(len(x), *clip.shape[1:])
