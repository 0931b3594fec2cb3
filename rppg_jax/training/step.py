"""The pure functions of training: state and batch in, state and metrics out."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from rppg_jax.data import Clips
from rppg_jax.layers import standardize
from rppg_jax.losses import Scalar, Target, pearson
from rppg_jax.models.registry import Variables, as_unit_floats
from rppg_jax.simulation import simulate_clip
from rppg_jax.training.objective import Apply, Batch, Metrics, total_loss
from rppg_jax.training.optimizer import learning_rate, make_optimizer
from rppg_jax.training.plan import Plan, has_labels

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
    # The moving average of the variables, if the run keeps one.
    average: Variables | None = None

    @property
    def variables(self) -> Variables:
        """The weights that are validated and saved."""
        return self.average or {"params": self.params, **self.statistics}


def _schedule(plan: Plan) -> optax.Schedule:
    return learning_rate(plan.recipe, plan.steps, plan.steps_per_epoch)


def _optimizer(plan: Plan) -> optax.GradientTransformationExtraArgs:
    chosen = plan.own_optimizer or make_optimizer(plan.recipe, _schedule(plan), plan.steps)
    return optax.with_extra_args_support(chosen)


def _statistics(variables: Variables) -> Variables:
    return {kind: tree for kind, tree in variables.items() if kind != "params"}


def initial_state(plan: Plan, variables: Variables, seed: ArrayLike = 0) -> TrainState:
    params, average = variables["params"], dict(variables) if plan.config.ema else None
    step, seed = jnp.zeros((), jnp.int32), jnp.asarray(seed, jnp.int32)
    optimizer = _optimizer(plan).init(params)
    return TrainState(step, seed, params, _statistics(variables), optimizer, average)


def first_state(plan: Plan) -> TrainState:
    """The state before a run's first step: the weights it was given, or new ones from its seed."""
    variables = plan.initial or plan.architecture.init(jax.random.key(plan.config.seed))
    return jax.jit(partial(initial_state, plan))(variables, plan.config.seed)


def _example(plan: Plan, row: Batch, key: PRNGKeyArray, progress: Array) -> tuple[Array, Target]:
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
    return clip, Target(wave, hr_bpm, row.get("fps", spec.fps), progress, plan.recipe.bpm_range)


def _for_objective(
    plan: Plan, sources: tuple[Clips, ...], row: Batch, clip: Array, target: Target
) -> Batch:
    """One row of the batch that an objective sees."""
    facts = {
        "clip": clip,
        "fps": target.fps,
        "progress": target.progress,
        "speed": row.get("speed", 1.0),
        "weight": row["weight"],
        "labelled": jnp.any(target.wave != 0),
    }
    if has_labels(sources):
        wave = target.wave
        if plan.architecture.spec.output == "derivative":
            wave = jnp.diff(wave, append=wave[-1:])
            scaled_already = sources and all(source.labels == "video" for source in sources)
            wave = wave if scaled_already else standardize(wave)
        facts |= {"wave": wave, "hr_bpm": target.hr_bpm}
    return {name: jnp.asarray(value, jnp.float32) for name, value in facts.items()}


def _gradients(
    plan: Plan, params: Variables, statistics: Variables, rows: Batch, progress: Array
) -> tuple[Scalar, Variables, Variables, Metrics]:
    """The batch's loss, its gradient, the new statistics, and the objective's metrics."""

    def prepare(row: Batch) -> tuple[Batch, PRNGKeyArray]:
        clip_key, augment_key, dropout_key = jax.random.split(row["key"], 3)
        clip, target = plan.augment(augment_key, *_example(plan, row, clip_key, progress))
        return _for_objective(plan, plan.train_tapes, row, clip, target), dropout_key

    batch, dropout_keys = jax.vmap(prepare)(rows)

    def loss_of(params: Variables) -> tuple[Scalar, tuple[Variables, Metrics]]:
        params = _unless_frozen(plan, params, jax.lax.stop_gradient(params))
        apply = Apply(plan.architecture, params, statistics, dropout_keys, train=True)
        key = jax.random.fold_in(rows["key"][0], 3)  # Past the three that the row was split into.
        loss, metrics = total_loss(plan.objective, apply, batch, key)
        return loss, (apply.statistics, metrics)

    (loss, (changed, metrics)), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
    return loss, gradients, changed, metrics


def _unless_frozen(plan: Plan, trained: Variables, kept: Variables) -> Variables:
    return jax.tree.map(lambda frozen, a, b: b if frozen else a, plan.frozen, trained, kept)


def _accumulated(
    plan: Plan, state: TrainState, batch: Batch, progress: Array
) -> tuple[Scalar, Variables, Variables, Metrics]:
    parts = plan.config.accumulate
    if parts == 1:
        return _gradients(plan, state.params, state.statistics, batch, progress)

    def add_part(carry: tuple, part: Batch) -> tuple[tuple, Metrics]:
        *totals, statistics = carry
        *shares, statistics, metrics = _gradients(plan, state.params, statistics, part, progress)
        return (*jax.tree.map(lambda a, b: a + b / parts, totals, shares), statistics), metrics

    # A part takes every n-th clip, so that each part is spread over all devices.
    split = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), batch)
    start = (jnp.zeros(()), jax.tree.map(jnp.zeros_like, state.params), state.statistics)
    (loss, gradients, statistics), metrics = jax.lax.scan(add_part, start, split)
    return loss, gradients, statistics, jax.tree.map(jnp.mean, metrics)


def _moved(average: Variables, variables: Variables, decay: float, count: Array) -> Variables:
    """The mean of the weights after each of `count` steps, each weighed by `decay` to its age."""
    share = (1 - decay) / -jnp.expm1(count * math.log(decay))

    def move(mean: Array, latest: Array) -> Array:
        if not jnp.issubdtype(mean.dtype, jnp.floating):
            return latest
        return (mean + share * (latest - mean)).astype(mean.dtype)

    return jax.tree.map(move, average, variables)


def _fair(weight: Array) -> Array:
    """A clip with no usable label has weight 0. With a mean of 1, any part's mean is its share."""
    return weight / jnp.maximum(weight.mean(), 1e-6)


def make_train_step(plan: Plan) -> Callable[[TrainState, Batch], tuple[TrainState, Metrics]]:
    """All randomness comes from the seed and the step number, so a resumed run repeats it."""
    schedule, optimizer = _schedule(plan), _optimizer(plan)

    def train_step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        weight = _fair(batch["weight"])
        batch = {**batch, "weight": weight, "key": jax.random.split(key, len(weight))}
        progress = (state.step // plan.steps_per_epoch) / plan.epochs
        loss, gradients, statistics, metrics = _accumulated(plan, state, batch, progress)
        updates, moments = optimizer.update(gradients, state.optimizer, state.params, value=loss)
        # With no gradient, weight decay would still move a frozen parameter.
        params = _unless_frozen(plan, optax.apply_updates(state.params, updates), state.params)
        metrics |= {"loss": loss, "grad_norm": optax.tree.norm(gradients)}
        if plan.own_optimizer is None:
            metrics["learning_rate"] = jnp.asarray(schedule(state.step))
        new = TrainState(state.step + 1, state.seed, params, statistics, moments)
        if state.average and plan.config.ema:
            average = _moved(state.average, new.variables, plan.config.ema, new.step)
            new = new._replace(average=average)
        return new, metrics

    return train_step


def make_val_step(plan: Plan) -> Callable[[Variables, Batch], Metrics]:
    """Sums over the batch's real clips. A scheduled loss stays at its start, to be comparable."""

    def prepare(row: Batch) -> tuple[Batch, PRNGKeyArray]:
        key = jax.random.fold_in(jax.random.key(VALIDATION_SEED), row.get("number", 0))
        clip, target = _example(plan, row, key, progress=jnp.zeros(()))
        return _for_objective(plan, plan.val_tapes, row, clip, target), key

    def val_step(variables: Variables, rows: Batch) -> Metrics:
        real = rows["weight"] > 0
        batch, keys = jax.vmap(prepare)({**rows, "weight": _fair(rows["weight"])})
        params, statistics = variables["params"], _statistics(variables)
        apply = Apply(plan.architecture, params, statistics, keys, train=False)
        loss, metrics = total_loss(plan.objective, apply, batch, jax.random.fold_in(keys[0], 3))
        sums = {f"val_{name}": x * real.sum() for name, x in {"loss": loss, **metrics}.items()}
        if "wave" in batch and "val_pearson_r" not in sums:
            r = 1 - jax.vmap(pearson)(apply(batch["clip"]), batch["wave"])
            sums["val_pearson_r"] = jnp.where(real, r, 0).sum()
        return {**sums, "clips": real.sum().astype(jnp.float32)}

    return val_step
