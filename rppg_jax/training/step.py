"""The pure functions of training: state and batch in, state and metrics out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rppg_jax.layers.norm import BATCH_AXIS, standardize
from rppg_jax.losses import Target, negative_pearson
from rppg_jax.models.registry import Variables, as_unit_floats
from rppg_jax.simulation import simulate_clip
from rppg_jax.training.augment import augment
from rppg_jax.training.optimizer import learning_rate, make_optimizer
from rppg_jax.training.plan import Plan

Batch = dict[str, Array]
Metrics = dict[str, Float[Array, ""]]

# Training keys are never negative, so the simulated validation subjects are in no run's training.
VALIDATION_SEED = -1


class TrainState(NamedTuple):
    step: Int[Array, ""]
    # Here and not in the step's code, so that another seed compiles nothing new.
    seed: Int[Array, ""]
    params: Variables
    # What the model keeps beside its parameters, such as batch-norm statistics.
    statistics: Variables
    optimizer: Any

    @property
    def variables(self) -> Variables:
        return {"params": self.params, **self.statistics}


def _schedule(plan: Plan) -> optax.Schedule:
    return learning_rate(plan.recipe, plan.steps, plan.steps_per_epoch)


def initial_state(plan: Plan, variables: Variables, seed: ArrayLike = 0) -> TrainState:
    statistics = {kind: tree for kind, tree in variables.items() if kind != "params"}
    optimizer = make_optimizer(plan.recipe, _schedule(plan)).init(variables["params"])
    step, seed = jnp.zeros((), jnp.int32), jnp.asarray(seed, jnp.int32)
    return TrainState(step, seed, variables["params"], statistics, optimizer)


def _example(
    plan: Plan, row: Batch, key: PRNGKeyArray, progress: Array | float
) -> tuple[Array, Target]:
    """A clip in 0..1 and its target: the row's own, or simulated if it holds none."""
    spec = plan.architecture.spec
    if "clip" in row:
        clip, wave, hr_bpm = as_unit_floats(row["clip"]), row["wave"], row["hr_bpm"]
    else:
        assert plan.config.simulation is not None
        clip, wave, conditions = simulate_clip(
            key,
            *spec.clip_shape[:3],
            fps=spec.fps,
            nir="nir" in spec.modalities,
            ranges=plan.config.simulation,
        )
        clip, hr_bpm = clip[..., -spec.clip_shape[3] :], conditions.hr_bpm
    if spec.output == "derivative":
        wave = standardize(jnp.diff(wave, append=wave[-1:]))
    return clip, Target(wave, hr_bpm, row.get("fps", spec.fps), progress, plan.recipe.bpm_range)


def _gradients(
    plan: Plan, params: Variables, statistics: Variables, batch: Batch, progress: Array
) -> tuple[Float[Array, ""], Variables, Variables]:
    """The batch's mean loss, its gradient, and the new statistics."""

    def clip_loss(params: Variables, row: Batch) -> tuple[Array, Variables]:
        clip_key, augment_key, dropout_key = jax.random.split(row["key"], 3)
        clip, target = _example(plan, row, clip_key, progress)
        predicted, changed = plan.architecture.module.apply(
            {"params": params, **statistics},
            augment(augment_key, clip, plan.config.augmentation),
            train=True,
            rngs={"dropout": dropout_key},
            mutable=list(statistics),
        )
        return plan.loss(predicted, target), dict(changed)

    def batch_loss(params: Variables) -> tuple[Array, Variables]:
        losses, changed = jax.vmap(clip_loss, (None, 0), axis_name=BATCH_AXIS)(params, batch)
        # Batch norm's are the same for every clip; statistics kept per clip are averaged.
        return jnp.mean(losses * batch["weight"]), jax.tree.map(
            lambda x: x.mean(axis=0).astype(x.dtype), changed
        )

    (loss, changed), gradients = jax.value_and_grad(batch_loss, has_aux=True)(params)
    return loss, gradients, changed


def _accumulated(
    plan: Plan, state: TrainState, batch: Batch, progress: Array
) -> tuple[Float[Array, ""], Variables, Variables]:
    parts = plan.config.accumulate
    if parts == 1:
        return _gradients(plan, state.params, state.statistics, batch, progress)

    def add_part(carry: tuple, part: Batch) -> tuple[tuple, None]:
        *totals, statistics = carry
        *shares, statistics = _gradients(plan, state.params, statistics, part, progress)
        return (*jax.tree.map(lambda a, b: a + b / parts, totals, shares), statistics), None

    # A part takes every n-th clip, so that each part is spread over all devices.
    split = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), batch)
    start = (jnp.zeros(()), jax.tree.map(jnp.zeros_like, state.params), state.statistics)
    return jax.lax.scan(add_part, start, split)[0]


def make_train_step(plan: Plan) -> Callable[[TrainState, Batch], tuple[TrainState, Metrics]]:
    """All randomness comes from the seed and the step number, so a resumed run repeats it."""
    schedule = _schedule(plan)
    optimizer = make_optimizer(plan.recipe, schedule)

    def train_step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        # A clip with no usable label has weight 0. Scaled here, every part's mean is a fair share.
        weight = batch["weight"] / jnp.maximum(batch["weight"].mean(), 1e-6)
        batch = {**batch, "weight": weight, "key": jax.random.split(key, len(weight))}
        progress = (state.step // plan.steps_per_epoch) / plan.epochs
        loss, gradients, statistics = _accumulated(plan, state, batch, progress)
        updates, optimizer_state = optimizer.update(gradients, state.optimizer, state.params)
        params = optax.apply_updates(state.params, updates)
        metrics = {
            "loss": loss,
            "grad_norm": optax.tree.norm(gradients),
            "learning_rate": jnp.asarray(schedule(state.step)),
        }
        return TrainState(state.step + 1, state.seed, params, statistics, optimizer_state), metrics

    return train_step


def make_val_step(plan: Plan) -> Callable[[Variables, Batch], Metrics]:
    """Sums over the batch's real clips. A scheduled loss stays at its start, to be comparable."""

    def clip_scores(variables: Variables, row: Batch) -> Metrics:
        key = jax.random.fold_in(jax.random.key(VALIDATION_SEED), row.get("number", 0))
        clip, target = _example(plan, row, key, progress=0.0)
        predicted = plan.architecture.apply(variables, clip)
        scores = {
            "val_loss": plan.loss(predicted, target),
            "val_pearson_r": 1 - negative_pearson(predicted, target.wave),
            "clips": jnp.ones(()),
        }
        return {name: jnp.where(row["weight"] > 0, score, 0) for name, score in scores.items()}

    def val_step(variables: Variables, batch: Batch) -> Metrics:
        scores = jax.vmap(clip_scores, (None, 0), axis_name=BATCH_AXIS)(variables, batch)
        return jax.tree.map(jnp.sum, scores)

    return val_step
