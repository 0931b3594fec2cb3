"""From the batch that a step is given to the one that its objective sees. No key is dropped."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from rppg_jax.data.clips import STAND_IN_BPM
from rppg_jax.layers import standardize
from rppg_jax.losses import Target
from rppg_jax.losses.spectral import peak_rate_bpm
from rppg_jax.models.registry import as_unit_floats
from rppg_jax.models.spec import ModelSpec
from rppg_jax.simulation import ConditionRanges, simulate_clip
from rppg_jax.training.objective import Batch

TARGET_FIELDS = ("wave", "hr_bpm", "fps", "progress")
FLOATS = ("clip", "speed", "labelled", *TARGET_FIELDS)

# An augmentation with its key: it makes the same choices each time that it is called.
Change = Callable[[Array, Target], tuple[Array, Target]]


def with_weights(batch: Batch) -> Batch:
    """Every value with a row per clip. `weight` gets a mean of 1, so parts can be averaged."""
    clips = len(batch["clip"] if "clip" in batch else batch["weight"])
    rows = jax.tree.map(
        lambda x: x if jnp.ndim(x) else jnp.full(clips, x), {"weight": 1.0, **batch}
    )
    return rows | {"weight": rows["weight"] / jnp.maximum(rows["weight"].mean(), 1e-6)}


def prepare_clip(
    spec: ModelSpec,
    row: Batch,
    key: PRNGKeyArray,
    simulation: ConditionRanges | None,
    scaled_labels: bool,
    change: Change | None = None,
) -> Batch:
    """One row: simulated if it has no clip, in 0..1, augmented, and labelled for the model."""
    row = {"fps": spec.fps, "speed": 1.0, "progress": 0.0, **row}  # type: ignore[dict-item]
    if simulation and "clip" not in row:
        row |= _simulated(spec, key, simulation)
    row["clip"] = as_unit_floats(row["clip"])
    if "wave" in row and "hr_bpm" not in row:
        row["hr_bpm"] = jnp.nan_to_num(peak_rate_bpm(row["wave"], row["fps"]), nan=STAND_IN_BPM)
    if change:
        row |= _augmented(row, change)
    has_label = jnp.any(row["wave"] != 0) if "wave" in row else jnp.array("hr_bpm" in row)
    row.setdefault("labelled", has_label)
    for name in ("wave", *spec.targets) if spec.output == "derivative" else ():
        if jnp.shape(row.get(name, 0)) == (spec.frames,):
            rise = jnp.diff(row[name], append=row[name][-1:])
            row[name] = rise if scaled_labels and name == "wave" else standardize(rise)
    return row | {name: jnp.asarray(row[name], jnp.float32) for name in FLOATS if name in row}


def _simulated(spec: ModelSpec, key: PRNGKeyArray, ranges: ConditionRanges) -> Batch:
    """A clip, its pulse, and the conditions that it was drawn under, such as `hr_bpm`."""
    frames, height, width, channels = spec.clip_shape
    nir = "nir" in spec.modalities
    drawn = simulate_clip(key, frames, height, width, fps=spec.fps, nir=nir, ranges=ranges)
    return {"clip": drawn.pixels[..., -channels:], "wave": drawn.wave, **drawn.conditions._asdict()}


def _augmented(row: Batch, change: Change) -> Batch:
    """Each per-frame array goes through the augmentation as the wave does, so it stays in step."""
    clip = row["clip"]
    wave, hr_bpm = row.get("wave", jnp.zeros(len(clip))), row.get("hr_bpm", STAND_IN_BPM)
    target = Target(wave, hr_bpm, row["fps"], row["progress"])

    def as_wave(column: Array) -> Array:
        return change(clip, target._replace(wave=column))[1].wave

    new_clip, new_target = change(clip, target)
    changed = {name: getattr(new_target, name) for name in TARGET_FIELDS if name in row}
    for name, x in row.items():
        is_float = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        if name not in FLOATS and is_float and x.shape[:1] == clip.shape[:1]:
            changed[name] = jax.vmap(as_wave, 1, 1)(x.reshape(len(x), -1)).reshape(x.shape)
    return changed | {"clip": new_clip}
