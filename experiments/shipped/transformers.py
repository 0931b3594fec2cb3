"""The recipes of `biformer-small` and `fusion-tdt-small`."""

from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np

from experiments.shipped.encoded import encoded_tape
from experiments.shipped.mixture import cover, disturb, shake, vary
from rppg_jax import losses
from rppg_jax.simulation import ConditionRanges, simulate_clip
from rppg_jax.training import TrainConfig

FRAMES = 300
OPTIONS = {
    "frames": FRAMES,
    "size": 8,
    "width": 32,
    "feed_forward": 48,
    "stages": 1,
    "blocks_per_stage": 4,
    "tube_size": 1,
    "dropout": 0.0,
    "whiten": True,
}
RECIPE = {
    "optimizer": "muon",
    "learning_rate": 3e-3,
    "weight_decay": 0.02,
    "schedule": "cosine",
    "batch_size": 8,
    "clip_grad_norm": 1.0,
}
# The spectral losses need a rate, so every clip has a pulse.
WORLD = ConditionRanges(hr_bpm=(42, 175), pulse_percent=(0.15, 0.6))
FRESH_SHARE = 0.4
# The first tape is for validation.
TAPES, VIDEOS_PER_TAPE = 13, 100
BIFORMER_STEPS, FUSION_STEPS = 9000, 4000


def _shortened(tape: Path) -> Path:
    """The clips that have a pulse, cut to `FRAMES` at one end or the other."""
    path = tape.with_name(f"{tape.stem}-{FRAMES}.h5")
    if not path.exists():
        with h5py.File(tape) as source, h5py.File(path.with_suffix(".partial"), "w") as file:
            rows = np.flatnonzero(source["bvp"][:].any(axis=1))
            parts = [(row, slice(-FRAMES, None) if row % 4 < 2 else slice(FRAMES)) for row in rows]
            for name in ("vid", "bvp", "bvp_normalized"):
                file[name] = np.stack([source[name][row][part] for row, part in parts])
            file["hr_bpm"], file["index"] = source["hr_bpm"][rows], np.arange(len(rows))
        path.with_suffix(".partial").replace(path)
    return path


def encoded_or_fresh(
    key: jax.Array, clip: jax.Array, target: losses.Target
) -> tuple[jax.Array, losses.Target]:
    """Vary an encoded clip as SkinMix's recipe does, or replace it with a newly simulated one."""
    keys = jax.random.split(key, 6)
    fresh = simulate_clip(keys[0], *clip.shape[:3], ranges=WORLD)
    clip = shake(keys[1], cover(keys[2], clip, fresh.pixels, fresh.wave))
    clip, wave = vary(keys[3], disturb(keys[4], clip, fresh.pixels, fresh.wave), target.wave)
    replaced = jax.random.bernoulli(keys[5], FRESH_SHARE)
    clip, wave = jnp.where(replaced, fresh.pixels, clip), jnp.where(replaced, fresh.wave, wave)
    hr_bpm = losses.BPM_RANGE[0] + losses.rate_spectrum(wave, target.fps).argmax()
    return clip, target._replace(wave=wave, hr_bpm=hr_bpm.astype(jnp.float32))


def dynamic_keeping_shape(output: jax.Array, target: losses.Target) -> jax.Array:
    """The paper's loss. At its own alpha of 0.1, the best output for 10 s is a plain sine."""
    return losses.dynamic(output, target, alpha=5.0)


def biformer_config(
    folder: Path, tapes: int = TAPES, videos: int = VIDEOS_PER_TAPE, steps: int = BIFORMER_STEPS
) -> TrainConfig:
    """Its tapes are made in `folder`, unless they are there already."""
    subjects = (range(n * videos, (n + 1) * videos) for n in range(tapes))
    val, *rest = (_shortened(encoded_tape(folder, each)) for each in subjects)
    return TrainConfig(
        "biformer",
        train=rest,
        val=val,
        options=OPTIONS,
        recipe=RECIPE | {"loss": dynamic_keeping_shape},
        augmentation=encoded_or_fresh,
        steps=steps,
        validate_every=500,
    )


def fusion_config(modalities: tuple[str, ...] = ("rgb", "nir")) -> TrainConfig:
    return TrainConfig(
        "fusion-tdt",
        simulation=WORLD,
        options=OPTIONS | {"modalities": modalities},
        recipe=RECIPE,
        augmentation=None,
        steps=FUSION_STEPS,
        validate_every=500,
    )
