"""A causal model's `init_state` and `step`, compiled and held to its whole-clip output."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rppg_jax.layers import BATCH_AXIS, full_precision
from rppg_jax.models.precision import HALF_PRECISION_TOLERANCE, uses_half_precision
from rppg_jax.models.registry import BUILT_IN, Architecture, Variables, as_unit_floats
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.user_code import explained
from rppg_jax.weights.trained import Trained

# Any tree of arrays.
State = Any
Frame = Float[ArrayLike, "height width channel"]

# Between `step` and the whole clip; for outputs larger than 1, as a share of the largest.
TOLERANCE = 1e-4
SIGNATURE = "step(state, frame, interval_s) must return (state, value)"


def first_state(architecture: Architecture, variables: Variables) -> State:
    state = architecture.module.apply(variables, method="init_state")
    # Without weak types, which the first step would change, and so compile a second time.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


def step(
    architecture: Architecture, variables: Variables, state: State, frame: Array, interval_s: Array
) -> tuple[State, Float[Array, ""]]:
    """The model's own `step`, held to its signature."""

    def form(tree: State) -> Any:
        return jax.tree.map(lambda x: (jnp.shape(x), jnp.result_type(x)), tree)

    result: Any = architecture.module.apply(
        variables, state, as_unit_floats(frame), interval_s, method="step"
    )
    if not isinstance(result, tuple | list) or len(result) != 2 or form(result[0]) != form(state):
        cause = "with the state in the shapes and types that init_state() gives"
        raise InputError(architecture.name, f"{SIGNATURE}, {cause}")
    if getattr(result[1], "size", None) != 1:
        raise InputError(architecture.name, f"{SIGNATURE}, with one number as the value")
    return result[0], result[1].reshape(()).astype(jnp.float32)


class Stepper:
    """A causal model's `init_state` and `step`, compiled. A user's is checked before its use."""

    def __init__(self, trained: Trained) -> None:
        self._architecture = architecture = trained.architecture
        self.spec = architecture.spec
        self._variables = jax.device_put(trained.variables)
        self._step = jax.jit(functools.partial(step, architecture))
        self._first_state = jax.jit(functools.partial(first_state, architecture))
        with explained(architecture.name), full_precision():
            self._first = self._first_state(self._variables)
            if architecture.name not in BUILT_IN:
                self._require_whole_clip_output()

    def with_variables(self, variables: Variables) -> "Stepper":
        changed = copy.copy(self)
        changed._variables = jax.device_put(variables)
        with full_precision():
            changed._first = self._first_state(changed._variables)
        return changed

    def init_state(self) -> State:
        return jax.tree.map(lambda x: x, self._first)  # The caller may change its containers.

    def step(self, state: State, frame: Frame, interval_s: float) -> tuple[State, float]:
        with full_precision():
            state, value = self._step(self._variables, state, frame, np.float32(interval_s))
        return state, float(value)

    def _require_whole_clip_output(self) -> None:
        rng, shape = np.random.default_rng(0), self.spec.clip_shape
        still = rng.uniform(0.3, 0.7, shape[1:]).astype(np.float32)
        clip = still + 0.01 * rng.standard_normal(shape, np.float32)
        batched = jax.vmap(self._architecture.apply, (None, 0), axis_name=BATCH_AXIS)
        traced = jax.jit(batched).trace(self._variables, clip[None])
        output = self.spec.named(traced.lower().compile()(self._variables, clip[None]))
        whole = np.asarray(output["bvp"][0], np.float32)
        state, values = self.init_state(), np.zeros(len(clip))
        for index, frame in enumerate(clip):
            state, values[index] = self.step(state, frame, 1 / self.spec.fps)
        rounds = uses_half_precision(traced.jaxpr.jaxpr)
        limit = (HALF_PRECISION_TOLERANCE if rounds else TOLERANCE) * max(np.abs(whole).max(), 1)
        if not (difference := np.abs(values - whole).max()) <= limit:
            raise InputError(
                self._architecture.name,
                f"its step() differs from its output on a whole clip by {difference:.1e}, over the "
                f"limit of {limit:.1e}; fix step(), or remove it if the model is not causal",
            )
