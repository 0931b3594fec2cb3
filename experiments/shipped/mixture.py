"""The objective of the last stage: encoded clips, varied anew each time, beside fresh ones."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.shipped.encoded import FROM_YCBCR
from rppg_jax.layers import standardize
from rppg_jax.simulation import ConditionRanges, simulate_clip

WORLD = ConditionRanges(hr_bpm=(36, 190), pulse_percent=(0.1, 0.6), pulseless_share=0.06)
# Fewer clips are fresh than in the first stage, so more of them need to have no pulse.
FRESH = dataclasses.replace(WORLD, pulseless_share=0.18)
# So that the model keeps what it knows of uncompressed video.
FRESH_PER_ENCODED = 2 / 3


def vary(key: jax.Array, clip: jax.Array, wave: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Mirror a clip, slow it, tint it, and scale its changes of brightness and of colour apart."""
    mirror, slow, speed, start, warmth, gain, chroma = jax.random.uniform(key, (7,))
    speed, last = jnp.where(slow < 0.6, 0.8 + 0.2 * speed, 1), len(clip) - 1
    position = start * (1 - speed) * last + speed * jnp.arange(len(clip))
    before = jnp.minimum(position.astype(int), last - 1)
    share = position - before
    wave = wave[before] + share * (wave[before + 1] - wave[before])
    clip = clip[before] + share[:, None, None, None] * (clip[before + 1] - clip[before])
    # A wide range of sizes: a large face keeps a pulse that a small one would lose.
    gains = 0.35 * 4**gain * jnp.stack([1, *[0.7 * 2**chroma] * 2])
    mean = clip.mean(axis=0, keepdims=True)
    clip = mean + (clip - mean) @ (FROM_YCBCR * gains[None] @ np.linalg.inv(FROM_YCBCR)).T
    clip *= jnp.exp(0.2 * (warmth - 0.5) * jnp.array([1.0, 0, -1]))[None, None, None]
    return jnp.where(mirror < 0.5, clip[:, :, ::-1], clip), standardize(wave)


def disturb(key: jax.Array, clip: jax.Array, other: jax.Array, other_wave: jax.Array) -> jax.Array:
    """Add what is not pulse in another clip, and shade it, so that it cannot be known by sight."""
    share_key, shade_key = jax.random.split(key)
    noise = (other - other.mean(axis=0, keepdims=True)).reshape(len(other), -1)
    for part in (other_wave, standardize(jnp.asarray(jnp.gradient(other_wave)))):
        noise -= jnp.outer(part, part @ noise / len(part))
    own_size, its_size = (jnp.abs(jnp.diff(x, axis=0)).mean() + 1e-7 for x in (clip, noise))
    share = jnp.maximum(jax.random.uniform(share_key, minval=-0.5, maxval=0.7), 0)
    clip += share * own_size / its_size * noise[::-1].reshape(clip.shape)
    shade = jax.random.normal(shade_key, (1, *clip.shape[1:3], 4))
    return clip * jnp.exp(0.05 * shade[..., :1] + 0.015 * shade[..., 1:])


def objective(apply: Any, batch: dict[str, jax.Array], key: jax.Array) -> tuple[jax.Array, dict]:
    """Squared error, with zero as the target where there is no pulse."""
    clips, waves, encoded = batch["clip"], batch["wave"], len(batch["clip"])
    if not apply.train:
        return jnp.mean((apply(clips) - waves) ** 2), {}
    key, disturb_key = jax.random.split(key)
    others = (jnp.roll(x, 1, axis=0) for x in (clips, waves))
    clips = jax.vmap(disturb)(jax.random.split(disturb_key, encoded), clips, *others)
    keys = jax.random.split(key, encoded + round(FRESH_PER_ENCODED * encoded))
    clips, waves = jax.vmap(vary)(keys[:encoded], clips, waves)
    fresh = jax.vmap(lambda key: simulate_clip(key, *clips.shape[1:4], ranges=FRESH))(
        keys[encoded:]
    )
    errors = apply(jnp.concatenate([clips, fresh.pixels])) - jnp.concatenate([waves, fresh.wave])
    squared = jnp.mean(errors**2, axis=1)
    return squared.mean(), {"encoded": squared[:encoded].mean(), "fresh": squared[encoded:].mean()}
