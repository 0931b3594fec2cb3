"""The objective of the later stages: encoded clips, varied anew each time, beside fresh ones."""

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
COVERED_SHARE, SHAKEN_SHARE = 0.3, 0.35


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


def _without_pulse(clip: jax.Array, wave: jax.Array) -> jax.Array:
    """Each value's changes over time, less what follows the pulse or its slope."""
    noise = (clip - clip.mean(axis=0, keepdims=True)).reshape(len(clip), -1)
    for part in (wave, standardize(jnp.asarray(jnp.gradient(wave)))):
        noise -= jnp.outer(part, part @ noise / len(part))
    return noise


def disturb(key: jax.Array, clip: jax.Array, other: jax.Array, other_wave: jax.Array) -> jax.Array:
    """Add what is not pulse in another clip, and shade it, so that it cannot be known by sight."""
    share_key, shade_key = jax.random.split(key)
    noise = _without_pulse(other, other_wave)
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


def cover(key: jax.Array, clip: jax.Array, other: jax.Array, other_wave: jax.Array) -> jax.Array:
    """Hide the lower or the upper part of some faces, as a mask or a fringe does."""
    draw_key, colour_key = jax.random.split(key)
    chosen, lower, edge, margin, size, moves = jax.random.uniform(draw_key, (6,))
    rows, columns = (jnp.arange(n, dtype=jnp.float32) for n in clip.shape[1:3])
    down = jnp.where(lower < 0.8, rows - (2 + 2.5 * edge), 1.5 + 2 * edge - rows).clip(0, 1)
    across = (jnp.minimum(columns, columns[::-1]) + 1.5 - 2 * margin).clip(0, 1)
    hidden = (chosen < COVERED_SHARE) * jnp.outer(down, across)[None, :, :, None]
    noise = _without_pulse(other, other_wave)[::-1].reshape(clip.shape)
    # Half of the covers also move, and so change as much as an edge of the face does.
    noise = jnp.where(moves < 0.5, noise, 0.3 * noise.mean(axis=(1, 2), keepdims=True))
    colour = jax.random.uniform(colour_key, (1, 1, 1, 4))
    cloth = 0.1 + 0.55 * colour[..., :1] + 0.3 * colour[..., 1:] + size**2 * noise
    return clip + hidden * (cloth.clip(0, 1) - clip)


def shake(key: jax.Array, clip: jax.Array) -> jax.Array:
    """Move and zoom the crop of some clips in jerks, as a live face tracker does."""
    draw_key, when_key, where_key = jax.random.split(key, 3)
    chosen, size, often, smooth = jax.random.uniform(draw_key, (4,))
    frames = jnp.arange(len(clip))
    jerks = jax.random.uniform(when_key, frames.shape) < 0.01 * 20**often
    aims_px = jax.random.normal(where_key, (len(clip), 3))[jnp.cumsum(jerks)]
    ago = frames[:, None] - frames[None]
    follow = jnp.where(ago >= 0, jnp.exp(-jnp.abs(ago) / (0.3 * 60**smooth)), 0)
    moves_px = follow @ aims_px / follow.sum(axis=1, keepdims=True)
    down, right, zoom = (
        (chosen < SHAKEN_SHARE) * 0.005 * 20**size * moves_px.T[..., None, None, None]
    )
    rows, columns = np.mgrid[-1 : 1 : clip.shape[1] * 1j, -1 : 1 : clip.shape[2] * 1j][..., None]
    slopes = jnp.gradient(clip.mean(axis=0), axis=(0, 1))
    pairs = zip((down, right), (rows, columns), slopes, strict=True)
    return clip + sum((shift + zoom * place[None]) * slope[None] for shift, place, slope in pairs)


def covered_objective(
    apply: Any, batch: dict[str, jax.Array], key: jax.Array
) -> tuple[jax.Array, dict]:
    """`objective`, with some faces partly hidden and some crops unsteady."""
    if apply.train:
        key, *parts = jax.random.split(key, 3)
        cover_keys, shake_keys = (jax.random.split(part, len(batch["clip"])) for part in parts)
        others = (jnp.roll(batch[name], 2, axis=0) for name in ("clip", "wave"))
        clips = jax.vmap(cover)(cover_keys, batch["clip"], *others)
        batch = batch | {"clip": jax.vmap(shake)(shake_keys, clips)}
    return objective(apply, batch, key)
