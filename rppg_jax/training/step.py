"""The pure functions of training: a state and a batch in, a state and metrics out."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import flatten_dict
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from rppg_jax.losses import Scalar
from rppg_jax.models.registry import Variables, find_architecture
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training.objective import Apply, Batch, Metrics, Objective, statistics_of, total_loss
from rppg_jax.training.parts import find_augmentation, find_objective
from rppg_jax.training.prepare import prepare_clip, with_weights
from rppg_jax.utils.errors import InputError, valid_choices


class TrainState(NamedTuple):
    """All that a training step changes.

    Attributes:
        step: The number of steps taken.
        seed: With `step`, the source of all randomness, so that a resumed run repeats it.
        params: The model's parameters.
        statistics: The model's other variables, such as batch-norm statistics.
        optimizer: The optimiser's state.
        average: The moving average of the variables, if one is kept.
    """

    step: Int[Array, ""]
    seed: Int[Array, ""]
    params: Variables
    statistics: Variables
    optimizer: Any
    average: Variables | None = None

    @property
    def variables(self) -> Variables:
        """The weights to validate and save: the moving average if there is one."""
        return self.average or {"params": self.params, **self.statistics}


Step = Callable[[TrainState, Batch], tuple[TrainState, Metrics]]


def init_state(
    model: Any,
    optimizer: optax.GradientTransformation,
    key: PRNGKeyArray,
    *,
    variables: Variables | None = None,
    ema: float | None = None,
) -> TrainState:
    """Return the state before the first step.

    Args:
        model: A Linen or NNX module, or a name.
        optimizer: An Optax transformation.
        key: The random key for the first weights, and for every step's dropout and augmentation.
        variables: Weights to start from, instead of random ones.
        ema: As in `make_step`: if given, the state holds a moving average.
    """

    @jax.jit
    def build(variables: Variables, key: PRNGKeyArray) -> TrainState:
        params, seed = variables["params"], jax.random.key_data(key)[-1].astype(jnp.int32)
        average = jax.tree.map(jnp.copy, dict(variables)) if ema else None
        moments, step = optimizer.init(params), jnp.zeros((), jnp.int32)
        return TrainState(step, seed, params, statistics_of(variables), moments, average)

    return build(variables or find_architecture(model).init(key), key)


def make_step(
    model: Any,
    objective: Objective | str | None,
    optimizer: optax.GradientTransformation,
    *,
    augmentation: Any = None,
    simulation: ConditionRanges | None = None,
    accumulate: int = 1,
    freeze: Sequence[str] = (),
    ema: float | None = None,
    progress: Callable[[Array], ArrayLike] = lambda step: 0.0,
    scaled_labels: bool = False,
) -> Step:
    """Return the pure function `(state, batch) -> (state, metrics)`, ready for `jax.jit`.

    A batch is a dictionary with one row per clip. It needs `clip`, and what the objective reads.

    Args:
        model: A Linen or NNX module, or a name.
        objective: A function `(apply, batch, key)`, a loss's name, or None for the recipe's loss.
        optimizer: An Optax transformation.
        augmentation: As in `TrainConfig`, but none by default.
        simulation: Simulate the clips inside the step. A batch then needs only `weight`.
        accumulate: Split each batch into this many parts, to save memory.
        freeze: Prefixes of the paths of parameters that stay as they are.
        ema: The decay of the moving average in `state.average`.
        progress: From the step number to `batch["progress"]`, for a loss that changes over time.
        scaled_labels: For a model of derivatives: the labels' differences are scaled already.
    """
    architecture, optimizer = find_architecture(model), optax.with_extra_args_support(optimizer)
    spec, augment = architecture.spec, find_augmentation(augmentation)
    objective = find_objective(objective, spec.recipe)

    def gradients_of(state: TrainState, rows: Batch, keys: PRNGKeyArray) -> tuple[Any, Variables]:
        def prepare(row: Batch, key: PRNGKeyArray) -> tuple[Batch, PRNGKeyArray]:
            clip_key, augment_key, dropout_key = jax.random.split(key, 3)
            row = {"progress": progress(state.step), **row}  # type: ignore[dict-item]
            change = functools.partial(augment, augment_key)
            return prepare_clip(spec, row, clip_key, simulation, scaled_labels, change), dropout_key

        def loss_of(params: Variables) -> tuple[Scalar, tuple[Metrics, Variables]]:
            params = _unless_frozen(freeze, params, jax.lax.stop_gradient(params))
            apply = Apply(architecture, params, state.statistics, dropout_keys, True, state.average)
            key = jax.random.fold_in(keys[0], 3)  # Past the three that it was split into.
            loss, metrics = total_loss(objective, apply, batch, key)
            return loss, (metrics | {"loss": loss}, apply.statistics)

        batch, dropout_keys = jax.vmap(prepare)(rows, keys)
        gradients, (metrics, statistics) = jax.grad(loss_of, has_aux=True)(state.params)
        return (gradients, metrics), statistics

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        if bool(ema) != bool(state.average):
            raise InputError("ema", "must be given to both init_state and make_step, or to neither")
        rows, key = with_weights(batch), jax.random.fold_in(jax.random.key(state.seed), state.step)
        keys = jax.random.split(key, len(rows["weight"]))
        (gradients, metrics), statistics = _in_parts(gradients_of, accumulate)(state, rows, keys)
        updates, moments = optimizer.update(
            gradients, state.optimizer, state.params, value=metrics["loss"]
        )
        # With no gradient, weight decay would still move a frozen parameter.
        params = _unless_frozen(freeze, optax.apply_updates(state.params, updates), state.params)
        new = TrainState(state.step + 1, state.seed, params, statistics, moments)
        if ema:
            new = new._replace(average=_moved(state.variables, new.variables, ema, new.step))
        return new, metrics | {"grad_norm": optax.tree.norm(gradients)}

    return step


def _in_parts(gradients_of: Callable, parts: int) -> Callable:
    """Gradient accumulation: the same function, run on one part of the batch after another."""

    def accumulated(state: TrainState, rows: Batch, keys: PRNGKeyArray) -> tuple[Any, Variables]:
        def add_part(carry: tuple, part: tuple) -> tuple[tuple, Metrics]:
            total, statistics = carry
            (share, metrics), statistics = gradients_of(
                state._replace(statistics=statistics), *part
            )
            return (jax.tree.map(lambda a, b: a + b / parts, total, share), statistics), metrics

        if len(keys) % parts:
            raise InputError("--accumulate", f"must divide the batch size, {len(keys)}")
        # A part takes every n-th clip, so that each part is spread over all devices.
        split = jax.tree.map(
            lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), (rows, keys)
        )
        start = (jax.tree.map(jnp.zeros_like, state.params), state.statistics)
        (gradients, statistics), metrics = jax.lax.scan(add_part, start, split)
        return (gradients, jax.tree.map(jnp.mean, metrics)), statistics

    return gradients_of if parts == 1 else accumulated


def _moved(average: Variables, variables: Variables, decay: float, count: Array) -> Variables:
    """The mean of the weights after each of `count` steps, each weighed by `decay` to its age."""
    share = (1 - decay) / -jnp.expm1(count * math.log(decay))

    def move(mean: Array, latest: Array) -> Array:
        if not jnp.issubdtype(mean.dtype, jnp.floating):
            return latest
        return (mean + share * (latest - mean)).astype(mean.dtype)

    return jax.tree.map(move, average, variables)


def _unless_frozen(freeze: Sequence[str], trained: Variables, kept: Variables) -> Variables:
    frozen = frozen_mask(trained, freeze)
    return jax.tree.map(lambda frozen, a, b: b if frozen else a, frozen, trained, kept)


def frozen_mask(params: Variables, prefixes: Sequence[str]) -> Variables:
    """True for each parameter whose dotted path, such as `stem_0.conv.kernel`, has a prefix."""
    paths = list(flatten_dict(params, sep="."))
    prefixes = [prefixes] if isinstance(prefixes, str) else prefixes
    wanted = tuple(prefix.replace("/", ".").removeprefix("params.") for prefix in prefixes)
    for prefix in wanted:
        if not any(path.startswith(prefix) for path in paths):
            valid = valid_choices(prefix, {path.partition(".")[0] for path in paths})
            raise InputError("--freeze", f"no parameter's path starts with '{prefix}'; {valid}")
    if all(path.startswith(wanted) for path in paths):
        raise InputError("--freeze", "leaves no parameter to train")
    return jax.tree.map_with_path(
        lambda at, _: jax.tree_util.keystr(at, simple=True, separator=".").startswith(wanted),
        params,
    )
