"""Fixed filters over time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Keeps a black pixel's noise from counting as a large relative change.
DARKEST = 0.02


def moving_mean_matrix(frames: int, sigma_frames: float) -> Float[np.ndarray, "time time"]:
    """Return the matrix of a Gaussian moving average; every row sums to one, even at the ends."""
    lag = np.arange(frames)[None] - np.arange(frames)[:, None]
    weight = np.exp(-0.5 * (lag / sigma_frames) ** 2) * (np.abs(lag) <= 4 * sigma_frames)
    return (weight / weight.sum(axis=1, keepdims=True)).astype(np.float32)


def filter_time(
    matrix: Float[np.ndarray, "new_time time"], x: Float[Array, "time ..."]
) -> Float[Array, "new_time ..."]:
    """Multiply `x` by a filter matrix along time, in full precision.

    An accelerator's default precision would round the pulse away.
    """
    return jnp.tensordot(matrix, x, axes=1, precision="highest")


def shift_in_groups(
    x: Float[Array, "time *space channel"], group: int, repeat_ends: bool = False
) -> Float[Array, "time *space channel"]:
    """Apply a temporal shift (TSM) to the channels, within groups of `group` frames.

    A third of the channels take the next frame, and a third the previous one. Each group's ends are
    padded with zeros, or repeated with `repeat_ends`.
    """
    third = x.shape[-1] // 3
    groups = x.reshape(-1, group, *x.shape[1:])
    first, last = groups[:, :1], groups[:, -1:]
    ends = (first, last) if repeat_ends else (jnp.zeros_like(first),) * 2
    padded = jnp.concatenate([ends[0], groups, ends[1]], axis=1)
    parts = [padded[:, 2:, ..., :third], padded[:, :-2, ..., third : 2 * third]]
    return jnp.concatenate([*parts, groups[..., 2 * third :]], axis=-1).reshape(x.shape)


def relative_change(
    clip: Float[Array, "time *space channel"], fps: float
) -> Float[Array, "time *space channel"]:
    """High-pass filter each value (above about 35 bpm) and divide by its mean over the clip."""
    mean = clip.mean(axis=0, keepdims=True)
    change = (clip - mean) / (mean + DARKEST)
    return change - filter_time(moving_mean_matrix(len(clip), 0.3 * fps), change)


def normalize_per_pixel(
    clip: Float[Array, "time *space channel"], fps: float
) -> Float[Array, "time *space channel"]:
    """High-pass filter each pixel and divide by its amplitude over the surrounding 1 to 2 s.

    A moving edge then weighs no more than still skin. A pixel's colours share one divisor, since
    their ratios distinguish the pulse from lighting and motion.
    """
    # A last axis of three is slow on a CPU, so it is flattened away and summed by hand.
    change = relative_change(clip.reshape(len(clip), -1), fps).reshape(clip.shape)
    power = sum(colour**2 for colour in jnp.unstack(change, axis=-1)) / clip.shape[-1]
    local_power = filter_time(moving_mean_matrix(len(clip), 0.5 * fps), jnp.asarray(power))
    return change / jnp.sqrt(local_power + 1e-9)[..., None]
