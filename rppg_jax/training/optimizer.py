"""A recipe's optimiser and learning rate."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from optax.contrib import MuonDimensionNumbers

from rppg_jax.models.spec import Recipe

WARMUP_SHARE = 0.03
# PyTorch's OneCycleLR at its defaults: the values at the start, at the peak and at the end.
CYCLE_RISE_SHARE = 0.3
CYCLE_RATE_SHARES = (1 / 25, 1, 1 / 250_000)
CYCLE_BETA_1 = (0.95, 0.85, 0.95)


def _one_cycle(values: tuple[float, float, float], steps: int) -> optax.Schedule:
    """Two half cosines. Optax's own one-cycle schedule turns and ends a step later than these."""
    peak = CYCLE_RISE_SHARE * steps - 1

    def schedule(step: Any) -> jax.Array:
        rising = step <= peak
        done = jnp.where(rising, step / max(peak, 1e-6), (step - peak) / (steps - 1 - peak))
        start, end = jnp.where(rising, jnp.array(values[:2]), jnp.array(values[1:]))
        return end + (start - end) * jnp.cos(jnp.pi / 2 * jnp.minimum(done, 1)) ** 2

    return schedule


def learning_rate(recipe: Recipe, steps: int, steps_per_epoch: int) -> optax.Schedule:
    if recipe.schedule == "cosine":
        warmup = int(WARMUP_SHARE * steps)
        return optax.warmup_cosine_decay_schedule(0, recipe.learning_rate, warmup, steps)
    if recipe.schedule == "one-cycle":
        shares = _one_cycle(CYCLE_RATE_SHARES, steps)
        return lambda step: recipe.learning_rate * shares(step)
    if recipe.schedule == "halving":
        period = recipe.halve_every_epochs * steps_per_epoch
        return optax.exponential_decay(recipe.learning_rate, period, 0.5, staircase=True)
    return optax.constant_schedule(recipe.learning_rate)


def _as_matrices(params: Any) -> Any:
    """Muon takes a kernel as a matrix of all its inputs by its outputs; the rest get Adam."""

    def axes(array: jax.Array) -> MuonDimensionNumbers | None:
        if array.ndim < 2 or array.shape[-1] == 1:
            return None
        return MuonDimensionNumbers(tuple(range(array.ndim - 1)), array.ndim - 1)

    return jax.tree.map(axes, params)


def make_optimizer(
    recipe: Recipe, rate: optax.Schedule, steps: int | None = None
) -> optax.GradientTransformation:
    """Given the run's `steps`, a one-cycle schedule moves Adam's first beta, as PyTorch's does."""
    decay = recipe.weight_decay
    if steps and recipe.schedule == "one-cycle" and recipe.optimizer in ("adam", "adamw", "nadam"):
        adam = optax.inject_hyperparams(
            optax.scale_by_adam, static_args=("b2", "eps", "eps_root", "nesterov")
        )(b1=_one_cycle(CYCLE_BETA_1, steps), nesterov=recipe.optimizer == "nadam")
        decayed = optax.add_decayed_weights(decay)
        order = (adam, decayed) if recipe.optimizer == "adamw" else (decayed, adam)
        update: optax.GradientTransformation = optax.chain(
            *order, optax.scale_by_learning_rate(rate)
        )
    elif recipe.optimizer == "adamw":
        update = optax.adamw(rate, weight_decay=decay)
    elif recipe.optimizer == "muon":
        # With `consistent_rms`, its steps are as large as Adam's, so one rate serves both.
        update = optax.contrib.muon(
            rate, weight_decay=decay, muon_weight_dimension_numbers=_as_matrices, consistent_rms=0.2
        )
    else:
        plain = {"adam": optax.adam, "nadam": optax.nadam, "sgd": optax.sgd}[recipe.optimizer]
        update = optax.chain(optax.add_decayed_weights(decay), plain(rate))
    if recipe.clip_grad_norm is None:
        return update
    return optax.chain(optax.clip_by_global_norm(recipe.clip_grad_norm), update)
