"""A recipe's optimiser and learning rate."""

from typing import Any

import jax
import optax
from optax.contrib import MuonDimensionNumbers

from rppg_jax.models.spec import Recipe

WARMUP_SHARE = 0.03


def learning_rate(recipe: Recipe, steps: int, steps_per_epoch: int) -> optax.Schedule:
    if recipe.schedule == "cosine":
        warmup = int(WARMUP_SHARE * steps)
        return optax.warmup_cosine_decay_schedule(0, recipe.learning_rate, warmup, steps)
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


def make_optimizer(recipe: Recipe, rate: optax.Schedule) -> optax.GradientTransformation:
    decay = recipe.weight_decay
    if recipe.optimizer == "adamw":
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
