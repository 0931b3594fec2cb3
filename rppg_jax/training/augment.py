"""Augmentations of one clip, applied inside the training step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rppg_jax.seeds import Seed, normals, seed_from, split
from rppg_jax.simulation.camera import SENSOR_PX
from rppg_jax.simulation.draws import uniforms

Clip = Float[Array, "time height width channel"]


@dataclass(frozen=True)
class Augmentation:
    """Each clip gets its own amount of each, from none up to these."""

    flip: bool = True
    # The deviation of the noise in grey levels at 128 px; in a smaller clip it has averaged out.
    noise_levels: float = 2.0
    # The most that red gains and blue loses, or the reverse, on a log scale.
    colour_temperature: float = 0.1


def flip(clip: Clip, mirrored: ArrayLike) -> Clip:
    return jnp.where(mirrored, clip[:, :, ::-1], clip)


def shift_colour_temperature(clip: Clip, warmth: ArrayLike) -> Clip:
    """Near infrared, alone or as a fourth channel, has no colour to shift."""
    slope = jnp.array([1.0, 0.0, -1.0, 0.0])[: clip.shape[-1]] * (clip.shape[-1] >= 3)
    return clip * jnp.exp(warmth * slope).reshape(1, 1, 1, -1)


def add_noise(clip: Clip, levels: ArrayLike, seed: Seed) -> Clip:
    averaging = min((clip.shape[1] * clip.shape[2]) ** 0.5 / SENSOR_PX, 1.0)
    return clip + levels * (averaging / 255) * normals(seed, *clip.shape)


def augment(key: PRNGKeyArray, clip: Clip, config: Augmentation) -> Clip:
    amount_seed, noise_seed = split(seed_from(key), 2)
    amount = uniforms(amount_seed, flip=(-1, 1), warmth=(-1, 1), noise=(0, 1))
    if config.flip:
        clip = flip(clip, amount["flip"] > 0)
    if config.colour_temperature:
        clip = shift_colour_temperature(clip, amount["warmth"] * config.colour_temperature)
    if config.noise_levels:
        clip = add_noise(clip, amount["noise"] * config.noise_levels, noise_seed)
    return jnp.clip(clip, 0, 1)
