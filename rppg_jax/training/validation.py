"""Validation: the loss, and whether the model reads a heart rate better than a constant guess."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from rppg_jax.losses import pearson
from rppg_jax.losses.spectral import peak_rate_bpm
from rppg_jax.models.registry import Variables
from rppg_jax.training.objective import Apply, Batch, Metrics, Objective, statistics_of, total_loss
from rppg_jax.training.plan import Plan, has_scaled_labels
from rppg_jax.training.prepare import prepare_clip, with_weights

# Training keys are never negative, so the simulated validation subjects are in no run's training.
VALIDATION_SEED = -1
# A model that has learned only the usual rate lands a little to either side of a constant guess.
LEARNED_SHARE = 0.9
# If a constant guess does this well, the clips' rates are too alike to tell a model from it.
LEAST_GUESS_ERROR_BPM = 3.0

ValStep = Callable[[Variables, Batch], tuple[Metrics, Batch]]


def make_val_step(plan: Plan, objective: Objective | None) -> ValStep:
    """Gives the objective's metrics, and each clip's figures. A scheduled loss is at its start."""
    architecture, spec, bpm_range = plan.architecture, plan.architecture.spec, plan.recipe.bpm_range
    scaled = has_scaled_labels(plan.val_sources)

    def prepare(row: Batch) -> tuple[Batch, jax.Array]:
        number = 0 if "clip" in row else row["subject"]
        key = jax.random.fold_in(jax.random.key(VALIDATION_SEED), number)
        return prepare_clip(spec, row, key, plan.config.simulation, scaled), key

    def rate_bpm(wave: jax.Array, fps: jax.Array) -> jax.Array:
        return peak_rate_bpm(wave, fps, bpm_range, is_derivative=spec.output == "derivative")

    def figures(outputs: Batch, row: Batch) -> Batch:
        found = {"weight": row["weight"]}
        if "bvp" in outputs:
            wave = outputs["bvp"].astype(jnp.float32)
            found |= {"bpm": rate_bpm(wave, row["fps"]), "size": wave.std()}
            if "wave" in row:  # Both rates come from one estimator, as a clip may hold 2 beats.
                found["true_bpm"] = rate_bpm(row["wave"], row["fps"])
                found["pearson_r"] = 1 - pearson(wave, row["wave"])
        elif "hr_bpm" in outputs:
            found["bpm"] = found["size"] = outputs["hr_bpm"].astype(jnp.float32).mean()
            if "hr_bpm" in row:
                found["true_bpm"] = jnp.where(row["labelled"], row["hr_bpm"], jnp.nan)
        return found

    def val_step(variables: Variables, rows: Batch) -> tuple[Metrics, Batch]:
        batch, keys = jax.vmap(prepare)(with_weights(rows))
        params, statistics = variables["params"], statistics_of(variables)
        metrics: Metrics = {}
        apply = Apply(architecture, params, statistics, keys, False, average=variables)
        if objective:
            loss, metrics = total_loss(objective, apply, batch, jax.random.fold_in(keys[0], 3))
            metrics = {"loss": loss, **metrics}
        return metrics, jax.vmap(figures)(spec.named(apply(batch["clip"])), batch)

    return val_step


def validate(val_step: ValStep, variables: Variables, batches: Iterable[Batch]) -> dict[str, float]:
    """The means over all clips that count, under names that start with `val_`."""
    totals: Counter = Counter()
    columns, clips = defaultdict(list), 0
    for batch in batches:
        metrics, figures = jax.device_get(val_step(variables, batch))
        real = figures.pop("weight") > 0
        clips += int(real.sum())
        totals.update({name: float(x) * int(real.sum()) for name, x in metrics.items()})
        for name, values in figures.items():
            columns[name].extend(values[real].tolist())
    if not clips:
        return {}
    scores = {name: total / clips for name, total in totals.items()}
    scores |= _rate_scores({name: np.array(x) for name, x in columns.items()}) | scores
    return {f"val_{name}": value for name, value in scores.items()}


def _rate_scores(clips: Mapping[str, np.ndarray]) -> dict[str, float]:
    """`mae_bpm` is NaN for a constant output: one that is flat, or the same for every clip."""
    scores = {"pearson_r": float(clips["pearson_r"].mean())} if "pearson_r" in clips else {}
    if "bpm" not in clips:
        return scores
    predicted, size = clips["bpm"], clips["size"]
    true = clips.get("true_bpm", np.full(len(predicted), np.nan))
    if (known := np.isfinite(true)).any():
        guess = np.median(true[known])
        scores["mae_bpm"] = float(np.abs(np.nan_to_num(predicted, nan=guess) - true)[known].mean())
        scores["constant_mae_bpm"] = float(np.abs(guess - true)[known].mean())
    if np.isnan(predicted).all() or (len(size) > 1 and np.ptp(size) <= 1e-6 * np.abs(size).max()):
        scores["mae_bpm"] = math.nan
    return scores


def verdict(scores: Mapping[str, float | None], clips: str) -> str | None:
    """One line on whether the model has learned; None if there are no labels to tell by."""
    if "val_mae_bpm" not in scores:
        return None
    error, guess = scores["val_mae_bpm"], scores.get("val_constant_mae_bpm")
    if error is None or math.isnan(error):
        hint = (
            "lower --learning-rate, and check that the model's input varies once it is normalised"
        )
        return f"not learning: the model's output is constant, so it gives no heart rate; {hint}"
    if guess is None:
        return None
    found = (
        f"the heart rate error on {clips} is {error:.1f} bpm, and a constant guess's {guess:.1f}"
    )
    if error < LEARNED_SHARE * guess:
        return found
    if max(error, guess) < 2 * LEAST_GUESS_ERROR_BPM and guess < LEAST_GUESS_ERROR_BPM:
        return f"{found}; their rates are too alike to tell more, so use more subjects"
    hint = "try more --steps or another --learning-rate, and check the labels with rppg audit"
    return f"not learning: {found}, so the model is no better; {hint}"
