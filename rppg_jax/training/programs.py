"""Check a researcher's own objects before any work, and tell later whether they have changed.

An object cannot be saved, so a run records a digest of the program that it traces to. That follows
every constant and helper that it uses, and ignores comments and names. The gradient is part of the
program, since `stop_gradient` and a custom derivative leave no mark on the values.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from rppg_jax.layers import tracing_for
from rppg_jax.losses import Loss, Target
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.models.spec import ModelSpec
from rppg_jax.training.objective import Apply, Batch, Objective, total_loss
from rppg_jax.training.parts import Augment
from rppg_jax.utils.errors import InputError


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def _digest(function: Callable, *shapes: Any) -> str:
    """`function` gets a key before the other arguments."""

    def program(seed: jax.Array, *arguments: Any) -> Any:
        return function(jax.random.key(seed), *arguments)

    # Traced as for an accelerator, the program is the same on every machine.
    with tracing_for("gpu"):
        traced = jax.jit(program).trace(jax.ShapeDtypeStruct((), jnp.int32), *shapes)
    lowered: Any = traced.lower(lowering_platforms=("cpu",))
    digest = hashlib.sha256(lowered.as_text().encode())
    # JAX 0.12 passes large constants as hidden arguments, so their values are not in the text.
    for constant in getattr(lowered._lowering, "const_args", ()):
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()[:16]


def _apply(
    architecture: Architecture, variables: Variables, key: PRNGKeyArray, clips: int
) -> Apply:
    statistics = {kind: tree for kind, tree in variables.items() if kind != "params"}
    keys = jax.random.split(key, clips)
    return Apply(architecture, variables.get("params", {}), statistics, keys, train=True)


def model_digest(architecture: Architecture) -> str:
    """Of its first weights, its output in training and at inference, and its gradient."""

    def run(key: PRNGKeyArray, variables: Variables, clips: jax.Array) -> Any:
        def training(params: Variables) -> Any:
            apply = _apply(architecture, variables | {"params": params}, key, len(clips))
            waves, sown = apply(clips), apply.sown_losses(jnp.ones(len(clips)))
            return sum(sown.values(), waves.sum(dtype=jnp.float32)), (waves, sown, apply.statistics)

        inference = _apply(architecture, variables, key, len(clips))(clips, train=False)
        gradient = jax.grad(training, has_aux=True)(variables.get("params", {}))
        return architecture.init(key), inference, gradient

    return _digest(run, architecture.shapes, _floats(2, *architecture.spec.clip_shape))


def objective_digest(
    objective: Objective, architecture: Architecture, clips: int, labelled: bool
) -> str:
    spec = architecture.spec
    batch = {name: _floats(clips) for name in ("fps", "speed", "weight", "progress", "labelled")}
    batch["clip"] = _floats(clips, *spec.clip_shape)
    if labelled:
        batch |= {"wave": _floats(clips, spec.frames), "hr_bpm": _floats(clips)}

    def run(key: PRNGKeyArray, variables: Variables, batch: Batch) -> Any:
        def loss(params: Variables) -> Any:
            apply = _apply(architecture, variables | {"params": params}, key, clips)
            return total_loss(objective, apply, batch, key)[0]

        return jax.value_and_grad(loss)(variables["params"])

    return _digest(run, architecture.shapes, batch)


def _target(spec: ModelSpec, bpm_range: tuple[int, int]) -> Any:
    wave: Any = _floats(spec.frames)
    number: Any = _floats()
    return Target(wave, number, number, number, bpm_range)


def loss_digest(loss: Loss, name: str, spec: ModelSpec, bpm_range: tuple[int, int]) -> str:
    def run(_: PRNGKeyArray, wave: jax.Array, target: Target) -> Any:
        def one(wave: jax.Array) -> Any:
            if getattr(value := loss(wave, target), "shape", None) != ():
                raise InputError(name, "must return one number for a clip")
            return value.astype(jnp.float32)

        each = jax.vmap(one, axis_name="batch")
        return jax.value_and_grad(lambda waves: each(waves).sum())(wave[None])

    return _digest(run, _floats(spec.frames), _target(spec, bpm_range))


def augmentation_digest(
    augment: Augment, name: str, spec: ModelSpec, bpm_range: tuple[int, int]
) -> str:
    def run(key: PRNGKeyArray, clip: jax.Array, target: Target) -> Any:
        changed = augment(key, clip, target)
        if not (
            isinstance(changed, tuple) and len(changed) == 2 and isinstance(changed[1], Target)
        ):
            raise InputError(name, "takes (key, clip, target), so it must return (clip, target)")
        if (shape := getattr(changed[0], "shape", None)) != clip.shape:
            raise InputError(name, f"must return a clip of shape {clip.shape}, not {shape}")
        return changed

    return _digest(run, _floats(*spec.clip_shape), _target(spec, bpm_range))


def optimizer_digest(optimizer: optax.GradientTransformation, params: Variables) -> str:
    update = optax.with_extra_args_support(optimizer).update

    def run(_: PRNGKeyArray, gradients: Variables, state: Any, params: Variables, loss: Any) -> Any:
        return optimizer.init(params), update(gradients, state, params, value=loss)

    return _digest(run, params, jax.eval_shape(optimizer.init, params), params, _floats())
