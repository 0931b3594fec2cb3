"""Augmentations of one clip, applied inside the training step. Each is a pure function."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rppg_jax.losses import Target
from rppg_jax.simulation.camera import SENSOR_PX
from rppg_jax.simulation.draws import uniforms
from rppg_jax.utils.seeds import Seed, normals, seed_from, split

Clip = Float[Array, "time height width channel"]


@dataclass(frozen=True)
class Augmentation:
    """The default data augmentation: horizontal flip, noise and colour temperature shift.

    Call it as `Augmentation()(key, clip)`. Each clip gets a random amount of each, from zero up to
    these limits.

    Attributes:
        flip: Whether to flip clips horizontally at random.
        noise_levels: The standard deviation of the noise, in grey levels at 128 px. Smaller clips
            get less, as if averaged by resizing.
        colour_temperature: The largest log gain of red and loss of blue, or the reverse.
    """

    flip: bool = True
    noise_levels: float = 2.0
    colour_temperature: float = 0.1

    def __call__(self, key: PRNGKeyArray, clip: Clip) -> Clip:
        amount_seed, noise_seed = split(seed_from(key), 2)
        amount = uniforms(amount_seed, flip=(-1, 1), warmth=(-1, 1), noise=(0, 1))
        if self.flip:
            clip = flip(clip, amount["flip"] > 0)
        if self.colour_temperature:
            clip = shift_colour_temperature(clip, amount["warmth"] * self.colour_temperature)
        if self.noise_levels:
            clip = add_noise(clip, amount["noise"] * self.noise_levels, noise_seed)
        return jnp.clip(clip, 0, 1)


NO_AUGMENTATION = Augmentation(flip=False, noise_levels=0, colour_temperature=0)
# RhythmMamba slows down a clip above the second rate, and speeds up one below the first.
MIDDLE_RATES_BPM = (75, 90)


def flip(clip: Clip, mirrored: ArrayLike = True) -> Clip:
    """Flip a clip horizontally, if `mirrored`."""
    return jnp.where(mirrored, clip[:, :, ::-1], clip)


def shift_colour_temperature(clip: Clip, warmth: ArrayLike) -> Clip:
    """Shift a clip's colour temperature by `warmth`. A near-infrared channel is unchanged."""
    slope = jnp.array([1.0, 0.0, -1.0, 0.0])[: clip.shape[-1]] * (clip.shape[-1] >= 3)
    return clip * jnp.exp(warmth * slope).reshape(1, 1, 1, -1)


def add_noise(clip: Clip, levels: ArrayLike, seed: Seed | PRNGKeyArray) -> Clip:
    """Add noise of `levels` grey levels at 128 px, scaled as if resized to the clip's size."""
    if seed.ndim or seed.dtype != jnp.uint32:
        seed = seed_from(seed)
    averaging = min((clip.shape[1] * clip.shape[2]) ** 0.5 / SENSOR_PX, 1.0)
    return clip + levels * (averaging / 255) * normals(seed, *clip.shape)


def crop_and_resize(clip: Clip, scale: ArrayLike, down: ArrayLike, across: ArrayLike) -> Clip:
    """Crop a window of `scale` times the height and width, and resize it to the full frame.

    `down` and `across` set its position, from 0 to 1.
    """
    for axis, place in ((1, down), (2, across)):
        size = clip.shape[axis]
        at = (1 - scale) * place * size + scale * (jnp.arange(size) + 0.5) - 0.5
        weights = jnp.maximum(
            1 - jnp.abs(at.clip(0, size - 1)[:, None] - jnp.arange(size)[None]), 0
        )
        clip = jnp.moveaxis(jnp.tensordot(weights, clip, (1, axis), precision="highest"), 0, axis)
    return clip


def reverse_time(clip: Clip, target: Target, backwards: ArrayLike = True) -> tuple[Clip, Target]:
    """Reverse a clip and its label in time, if `backwards`."""
    clip, wave = (jnp.where(backwards, x[::-1], x) for x in (clip, target.wave))
    return clip, target._replace(wave=wave)


def halve_or_double_rate(key: PRNGKeyArray, clip: Clip, target: Target) -> tuple[Clip, Target]:
    """Apply RhythmMamba's temporal resampling augmentation.

    With probability 0.5, a fast pulse is played at half speed and a slow one at double speed.
    """
    frames, (chance, start) = len(clip), jax.random.uniform(key, (2,))
    hr_bpm = jnp.asarray(target.hr_bpm)
    slow, quick = hr_bpm < MIDDLE_RATES_BPM[0], hr_bpm > MIDDLE_RATES_BPM[1]
    speed = jnp.where(chance < 0.5, 1, jnp.where(quick, 0.5, jnp.where(slow, 2, 1)))
    frame = jnp.arange(frames)
    slowed = (frame + jnp.floor(start * (frames // 2))) / 2
    at = jnp.where(speed < 1, slowed, jnp.where(speed > 1, 2 * (frame % (frames // 2)), frame))
    before, after = jnp.floor(at).astype(int), jnp.ceil(at).astype(int)
    clip, wave = ((x[before] + x[after]) / 2 for x in map(jnp.asarray, (clip, target.wave)))
    return clip, target._replace(wave=wave, hr_bpm=target.hr_bpm * speed)


def flip_and_retime(key: PRNGKeyArray, clip: Clip, target: Target) -> tuple[Clip, Target]:
    """The augmentation named `rhythmmamba`."""
    flip_key, rate_key = jax.random.split(key)
    return halve_or_double_rate(rate_key, flip(clip, jax.random.bernoulli(flip_key)), target)
