"""What is exported: a model's function of a whole clip, or one step of a causal model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.inference.stepping import State, first_state, step
from rppg_jax.weights.trained import Trained

Flat = Float[Array, "size"]


@dataclass(frozen=True)
class Source:
    trained: Trained
    # Export a causal model's step, and not its function of a whole clip.
    as_step: bool

    @property
    def name(self) -> str:
        """Without the folders, which mean nothing on another machine."""
        return Path(self.trained.architecture.name).name


@dataclass(frozen=True)
class Program:
    """A function of float32 arrays for one video. In a file, each has a batch axis in front."""

    function: Callable
    inputs: Mapping[str, tuple[int, ...]]
    outputs: tuple[str, ...]


def _packed(state: State) -> Flat:
    """As one vector, which starts with a 1."""
    leaves = jax.tree.leaves(state)
    parts = [part for x in leaves for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([jnp.ones(1), *(part.astype(jnp.float32).ravel() for part in parts)])


def _unpacked(flat: Flat, like: State) -> State:
    leaves, tree = jax.tree.flatten(like)
    sizes = [x.size * (1 + jnp.iscomplexobj(x)) for x in leaves]
    parts = jnp.split(flat, np.cumsum([1, *sizes])[:-1])[1:]

    def shaped(part: Flat, x: Array) -> Array:
        whole = jax.lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(x) else part
        return whole.reshape(x.shape).astype(x.dtype)

    return jax.tree.unflatten(tree, map(shaped, parts, leaves))


def _step_program(source: Source) -> Program:
    """A state of zeros stands for the model's first state, so that the file is all a user needs."""
    architecture, variables = source.trained.architecture, source.trained.variables
    first = first_state(architecture, variables)
    start = np.asarray(_packed(first))

    def function(state: Flat, frame: Array, interval_s: Array) -> tuple[Flat, Array]:
        tree = _unpacked(jnp.where(state[0] == 0, start, state), first)
        tree, value = step(architecture, variables, tree, frame, interval_s)
        return _packed(tree), value

    inputs = {"state": start.shape, "frame": architecture.spec.clip_shape[1:], "interval_s": ()}
    return Program(function, inputs, ("next_state", "output"))


def program(source: Source) -> Program:
    if source.as_step:
        return _step_program(source)
    architecture, spec = source.trained.architecture, source.trained.architecture.spec

    def function(clip: Float[Array, "time height width channel"]) -> Any:
        """The model's only output, or a tuple of them in the order of its targets."""
        named = spec.named(architecture.apply(source.trained.variables, clip))
        arrays = tuple(named[name].astype(jnp.float32) for name in spec.targets)
        return arrays[0] if len(arrays) == 1 else arrays

    outputs = ("output",) if spec.targets == ("bvp",) else spec.targets
    return Program(function, {"clips": spec.clip_shape}, outputs)
