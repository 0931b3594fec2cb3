"""From a model's name, a researcher's file, or a module, to its architecture."""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.core import DenyList, meta, unfreeze
from flax.traverse_util import flatten_dict
from jaxtyping import Array, PRNGKeyArray

from rppg_jax.models.names import BUILT_IN as BUILT_IN
from rppg_jax.models.names import CLASSICAL as CLASSICAL
from rppg_jax.models.names import NEURAL as NEURAL
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.options import is_all_options, with_options
from rppg_jax.utils.user_code import absolute_reference, explained, is_user_code, load_user_object

# Nested dictionaries of arrays: "params", and statistics such as "batch_stats".
Variables = dict[str, Any]

# What layers sow in one call. These collections are no part of the weights.
RECORDS = ("intermediates", "losses")
# Ends the name of a module that was given as an object, and that no name finds again.
OBJECT_MARK = "()"
# What a plain callable is given, unless it has a `spec` attribute of its own.
CALLABLE_SPEC = ModelSpec(frames=300, height=32, width=32)


@dataclass(frozen=True)
class Architecture:
    """A Linen module under the name that finds it again, or under `MyClass()` if none does."""

    name: str
    module: nn.Module

    @property
    def spec(self) -> ModelSpec:
        return self.module.spec

    def init(self, key: PRNGKeyArray) -> Variables:
        """Fresh variables. The model is only traced, not run, to make them."""
        clip = jax.ShapeDtypeStruct(self.spec.clip_shape, jnp.float32)
        rngs = {"params": key, "dropout": key}
        return weights_only(
            self.module.lazy_init(rngs, clip, train=False, mutable=DenyList(RECORDS))
        )

    @property
    def shapes(self) -> Variables:
        """The shape and type of every variable, without making any."""
        return self._traced[1]

    @property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each target for one clip."""
        return self._traced[0]

    @functools.cached_property
    def _traced(self) -> tuple[dict[str, Any], Variables]:
        def trace() -> tuple[Array, Any]:
            clip = jnp.zeros(self.spec.clip_shape)
            return self.module.init_with_output(jax.random.key(0), clip, train=False)

        if not (is_user_code(self.name) or _takes_mode(self.module)):  # A file has its own line.
            raise InputError(self.name, "must define __call__(self, clip, train=False)")
        with explained(self.name):
            output, variables = jax.eval_shape(trace)
        outputs = self.spec.named(output)
        shapes = {name: getattr(x, "shape", type(x).__name__) for name, x in outputs.items()}
        if fault := self.spec.output_fault(shapes, self.spec.frames):
            raise InputError(self.name, fault)
        return {name: shapes[name] for name in self.spec.targets}, weights_only(variables)

    def apply(self, variables: Variables, clip: Array) -> Any:
        """Inference on one clip, uint8 or float in 0..1: an array, or a dictionary of them."""
        return self.module.apply(variables, as_unit_floats(clip), train=False)

    def attention(self, variables: Variables, clip: Array) -> dict[str, Array]:
        """What the layers sow as "attention", by each layer's path."""
        _, sown = self.module.apply(
            variables, as_unit_floats(clip), train=False, mutable="intermediates"
        )
        records = flatten_dict(sown.get("intermediates", {}))
        return {".".join(at[:-1]): maps[0] for at, maps in records.items() if at[-1] == "attention"}


def _takes_mode(module: nn.Module) -> bool:
    taken = inspect.signature(module.__call__).parameters.values() if callable(module) else ()
    return any(each.name == "train" or each.kind == each.VAR_KEYWORD for each in taken)


def weights_only(variables: Mapping[str, Any]) -> Variables:
    """Plain dictionaries of arrays, without what the layers sowed."""
    kept = {kind: tree for kind, tree in variables.items() if kind not in RECORDS}
    return unfreeze(meta.unbox(kept))


@dataclass(frozen=True)
class PlainCallable:
    """A function from a NumPy clip to a waveform, in any framework."""

    name: str
    function: Callable
    spec: ModelSpec


def as_unit_floats(clip: Array) -> Array:
    """Pixels as models take them: float32 in 0..1."""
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
    if "flax.nnx" in sys.modules:  # Else there is no NNX module, and importing it is slow.
        from rppg_jax.models.nnx_model import as_linen, is_nnx

        if is_nnx(found):
            found, options = as_linen(name, found, options), {}
    if isinstance(found, type) and issubclass(found, nn.Module):
        # A form decides the defaults of the other fields, so the class is built with it.
        form = {"form": options["form"]} if "form" in options and hasattr(found, "FORMS") else {}
        try:
            found = found(**form)
        except ValueError as error:
            raise InputError(name, str(error)) from None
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


def is_object(name: str) -> bool:
    """Whether this is the name of a module that was given as an object."""
    return name.endswith(OBJECT_MARK)


def wrap_object(found: Any, options: Mapping[str, Any]) -> Architecture | PlainCallable:
    """A module, its class, or a function. A built-in module gets its usual name."""
    inner = getattr(found, "nnx_class", found) if isinstance(found, nn.Module) else found
    inner = inner.source if type(inner).__name__ == "NnxModel" else inner
    name = getattr(inner, "__name__", type(inner).__name__)
    wrapped = wrap_model(name, found, options)
    if isinstance(wrapped, PlainCallable):
        return wrapped
    kind = type(wrapped.module)
    home = f"{kind.__module__.removeprefix('rppg_jax.models.')}:{kind.__qualname__}"
    usual = next((each for each in BUILT_IN if BUILT_IN[each] == home), None)
    if usual and is_all_options(wrapped.module):
        return Architecture(usual, wrapped.module)
    return Architecture(name + OBJECT_MARK, wrapped.module)


def find_architecture(model: Any, options: Mapping[str, Any] | None = None) -> Architecture:
    """The module that a name or an object means; a plain function is refused."""
    if isinstance(model, Architecture):
        return (
            cast(Architecture, wrap_model(model.name, model.module, options)) if options else model
        )
    found = (find_model if isinstance(model, str) else wrap_object)(model, options or {})
    if isinstance(found, PlainCallable):
        raise InputError(found.name, "is a plain function, not a Flax module")
    return found


def create(name: Any, /, **options: Any) -> nn.Module:
    """The Linen module of a built-in name, `my_file.py:my_model`, or a Linen or NNX module.

    `options` change its fields: `create("physnet", frames=64)`.
    """
    return find_architecture(name, options).module
