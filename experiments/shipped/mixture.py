"""The objective of the last stage: encoded clips, varied anew each time, beside fresh ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.shipped.encoded import FROM_YCBCR
from rppg_jax.layers import standardize
from rppg_jax.simulation import ConditionRanges, simulate_clip

WORLD = ConditionRanges(hr_bpm=(36, 190), pulse_percent=(0.1, 0.6), pulseless_share=0.06)
# So that the model keeps what it knows of uncompressed video.
FRESH_PER_ENCODED = 2 / 3


def vary(key: jax.Array, clip: jax.Array, wave: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Mirror a clip, slow it, tint it, and scale its changes of brightness and of colour apart."""
    mirror, slow, speed, start, warmth, gain, chroma = jax.random.uniform(key, (7,))
    speed, last = jnp.where(slow < 0.4, 0.8 + 0.2 * speed, 1), len(clip) - 1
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


def objective(apply: Any, batch: dict[str, jax.Array], key: jax.Array) -> tuple[jax.Array, dict]:
    """Squared error, with zero as the target where there is no pulse."""
    clips, waves, encoded = batch["clip"], batch["wave"], len(batch["clip"])
    if not apply.train:
        return jnp.mean((apply(clips) - waves) ** 2), {}
    keys = jax.random.split(key, encoded + round(FRESH_PER_ENCODED * encoded))
    clips, waves = jax.vmap(vary)(keys[:encoded], clips, waves)
    fresh = jax.vmap(lambda key: simulate_clip(key, *clips.shape[1:4], ranges=WORLD))(
        keys[encoded:]
    )
    errors = apply(jnp.concatenate([clips, fresh.pixels])) - jnp.concatenate([waves, fresh.wave])
    squared = jnp.mean(errors**2, axis=1)
    return squared.mean(), {"encoded": squared[:encoded].mean(), "fresh": squared[encoded:].mean()}
