"""From a model's name, or a researcher's file, to its architecture."""

import functools
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jaxtyping import Array, PRNGKeyArray

from rppg_jax.errors import InputError, suggest
from rppg_jax.models.names import BUILT_IN as BUILT_IN
from rppg_jax.models.names import CLASSICAL as CLASSICAL
from rppg_jax.models.names import NEURAL as NEURAL
from rppg_jax.models.spec import ModelSpec
from rppg_jax.options import with_options
from rppg_jax.user_code import absolute_reference, explained, is_user_code, load_user_object

# Nested dictionaries of arrays: "params", and statistics such as "batch_stats".
Variables = dict[str, Any]

# What a plain callable is given, unless it has a `spec` attribute of its own.
CALLABLE_SPEC = ModelSpec(frames=300, height=32, width=32)


@dataclass(frozen=True)
class Architecture:
    """A Linen module under the name that finds it again."""

    name: str
    module: nn.Module

    @property
    def spec(self) -> ModelSpec:
        return self.module.spec

    def init(self, key: PRNGKeyArray) -> Variables:
        """Fresh variables. The model is only traced, not run, to make them."""
        clip = jax.ShapeDtypeStruct(self.spec.clip_shape, jnp.float32)
        variables = self.module.lazy_init({"params": key, "dropout": key}, clip, train=False)
        return _without_records(variables)

    @functools.cached_property
    def shapes(self) -> Variables:
        """The shape and type of every variable, without making any."""

        def trace() -> tuple[Array, Any]:
            clip = jnp.zeros(self.spec.clip_shape)
            return self.module.init_with_output(jax.random.key(0), clip, train=False)

        with explained(self.name):
            output, variables = jax.eval_shape(trace)
        if (shape := getattr(output, "shape", type(output).__name__)) != (self.spec.frames,):
            wanted = f"one value a frame, ({self.spec.frames},)"
            raise InputError(self.name, f"must return {wanted}, not {shape}")
        return _without_records(variables)

    def apply(self, variables: Variables, clip: Array) -> Array:
        """Inference on one clip, uint8 or float in 0..1."""
        return cast(Array, self.module.apply(variables, as_unit_floats(clip), train=False))

    def attention(self, variables: Variables, clip: Array) -> dict[str, Array]:
        """What the layers sow as "attention", by each layer's path."""
        _, sown = self.module.apply(
            variables, as_unit_floats(clip), train=False, mutable="intermediates"
        )
        records = flatten_dict(sown.get("intermediates", {}))
        return {".".join(at[:-1]): maps[0] for at, maps in records.items() if at[-1] == "attention"}


def _without_records(variables: Mapping[str, Any]) -> Variables:
    return {kind: tree for kind, tree in variables.items() if kind != "intermediates"}


@dataclass(frozen=True)
class PlainCallable:
    """A function from a NumPy clip to a waveform, in any framework."""

    name: str
    function: Callable
    spec: ModelSpec


def as_unit_floats(clip: Array) -> Array:
    return clip.astype(jnp.float32) / 255 if clip.dtype == jnp.uint8 else clip.astype(jnp.float32)


def find_model(name: str, options: Mapping[str, Any] | None = None) -> Architecture | PlainCallable:
    """The built-in model `name`, or `my_file.py:my_model`, with `options` set."""
    if name in BUILT_IN:
        file, _, attribute = BUILT_IN[name].partition(":")
        found = getattr(importlib.import_module(f"rppg_jax.models.{file}"), attribute)
    elif is_user_code(name):
        found, name = load_user_object(name), absolute_reference(name)
    else:
        raise InputError(name, f"no such model, run folder or file; {suggest(name, BUILT_IN)}")
    return wrap_model(name, found, options or {})


def wrap_model(name: str, found: Any, options: Mapping[str, Any]) -> Architecture | PlainCallable:
    if isinstance(found, type) and issubclass(found, nn.Module):
        try:
            found = found()
        except TypeError:
            raise InputError(name, "give every field a default, or name an instance") from None
    if isinstance(found, nn.Module):
        module = with_options(found, options, name)
        try:
            spec = getattr(module, "spec", None)
        except ValueError as error:
            raise InputError(name, str(error)) from None
        if not isinstance(spec, ModelSpec):
            raise InputError(name, "the module needs an attribute `spec = rppg_jax.ModelSpec(...)`")
        return Architecture(name, module)
    if not callable(found):
        raise InputError(name, "is neither a Flax Linen module nor a function of a clip")
    spec = with_options(getattr(found, "spec", CALLABLE_SPEC), options, name)
    return PlainCallable(name, found, spec)
