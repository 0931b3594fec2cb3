"""Check a researcher's own code before any work, and tell later whether it has changed.

A run records a digest of the program that each such part traces to. That follows every constant
and helper, in whatever file, and ignores comments and names. The gradient is part of the program,
since `stop_gradient` and a custom derivative leave no mark on the values.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import PRNGKeyArray

from rppg_jax.layers import tracing_for
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.training.objective import Apply, Batch, Objective, statistics_of, total_loss


def floats(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def digest(function: Callable, *shapes: Any) -> str:
    """`function` gets a key before the other arguments."""

    def program(seed: jax.Array, *arguments: Any) -> Any:
        return function(jax.random.key(seed), *arguments)

    # Traced as for an accelerator, the program is the same on every machine.
    with tracing_for("gpu"):
        traced = jax.jit(program).trace(jax.ShapeDtypeStruct((), jnp.int32), *shapes)
    text = traced.lower(lowering_platforms=("cpu",)).as_text().encode()
    return hashlib.sha256(b"".join([text, *_arrays_in(traced.jaxpr.jaxpr)])).hexdigest()[:16]


def _arrays_in(program: Jaxpr) -> Iterator[bytes]:
    """JAX 0.12 keeps constant arrays in the jaxpr, and leaves them out of the lowered text."""
    values = (*program.outvars, *(each for step in program.eqns for each in step.invars))
    literals = (value.val for value in values if isinstance(value, Literal))
    for array in (*getattr(program, "consts", ()), *literals):
        if np.ndim(array):
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(array) if is_key else array).tobytes()
    for step in program.eqns:
        for inner in jaxprs_in_params(step.params):
            yield from _arrays_in(inner)


def _apply(model: Architecture, variables: Variables, key: PRNGKeyArray, clips: int) -> Apply:
    params, keys = variables.get("params", {}), jax.random.split(key, clips)
    return Apply(model, params, statistics_of(variables), keys, train=True)


def model_digest(model: Architecture) -> str:
    """Of its first weights, its output in training and at inference, and its gradient."""

    def run(key: PRNGKeyArray, variables: Variables, clips: jax.Array) -> Any:
        def training(params: Variables) -> Any:
            apply = _apply(model, variables | {"params": params}, key, len(clips))
            output, sown = apply(clips), apply.sown_losses(jnp.ones(len(clips)))
            first, *others = (x.sum(dtype=jnp.float32) for x in jax.tree.leaves(output))
            return sum([*others, *sown.values()], first), (output, sown, apply.statistics)

        inference = _apply(model, variables, key, len(clips))(clips, train=False)
        gradient = jax.grad(training, has_aux=True)(variables.get("params", {}))
        return model.init(key), inference, gradient

    return digest(run, model.shapes, floats(2, *model.spec.clip_shape))


def objective_digest(objective: Objective, model: Architecture, batch: Batch, ema: bool) -> str:
    def run(key: PRNGKeyArray, variables: Variables, batch: Batch, average: Any) -> Any:
        def loss(params: Variables) -> Any:
            statistics, keys = statistics_of(variables), jax.random.split(key, len(batch["clip"]))
            apply = Apply(model, params, statistics, keys, True, average)
            return total_loss(objective, apply, batch, key)[0]

        return jax.value_and_grad(loss)(variables["params"])

    return digest(run, model.shapes, batch, model.shapes if ema else None)


def optimizer_digest(optimizer: optax.GradientTransformation, params: Variables) -> str:
    update = optax.with_extra_args_support(optimizer).update

    def run(_: PRNGKeyArray, gradients: Variables, state: Any, params: Variables, loss: Any) -> Any:
        return optimizer.init(params), update(gradients, state, params, value=loss)

    return digest(run, params, jax.eval_shape(optimizer.init, params), params, floats())
