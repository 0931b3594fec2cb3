"""A Flax NNX module as a Linen one, through Flax's own bridge."""

import inspect
from collections.abc import Mapping
from dataclasses import field
from typing import Any, cast

import flax.linen as nn
import jax
from flax import nnx
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError, valid_choices

# What `self.sow("losses", name, value)` makes in an NNX module.
AuxiliaryLoss = nnx.variable_type_from_name("losses", allow_register=True)

Clip = Float[Array, "time height width channel"]


def _numbered(variables: Mapping[str, Any]) -> dict[str, Any]:
    """NNX keys a list's layers by numbers, where Linen and weights files take only text."""
    flat = flatten_dict(variables).items()
    return unflatten_dict({tuple(int(k) if k.isdigit() else k for k in at): x for at, x in flat})


def _as_text(variables: Mapping[str, Any]) -> dict[str, Any]:
    return unflatten_dict({tuple(map(str, at)): x for at, x in flatten_dict(variables).items()})


def _call(
    module: Any, clip: Clip, train: bool, key: PRNGKeyArray
) -> tuple[Float[Array, "time"], dict[str, Any]]:
    """The output, and what was sown."""
    # NNX modules keep a mode, as PyTorch's do, or take it as an argument.
    module.train() if train else module.eval()
    taken = inspect.signature(module.__call__).parameters
    offered = {"train": train, "rngs": nnx.Rngs(key)}
    sowing = nnx.capture(module, AuxiliaryLoss, nnx.Intermediate)
    output, losses, others = sowing(clip, **{k: x for k, x in offered.items() if k in taken})
    return output, {"losses": nnx.to_pure_dict(losses), "intermediates": nnx.to_pure_dict(others)}


class NnxModel(nn.Module):
    """A class is built with `arguments` and `rngs`. An instance starts from its own weights."""

    source: Any
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @property
    def spec(self) -> ModelSpec | None:
        if not isinstance(self.source, type) or isinstance(
            getattr(self.source, "spec", None), ModelSpec
        ):
            return getattr(self.source, "spec", None)
        return getattr(nnx.eval_shape(lambda: self.build(nnx.Rngs(0))), "spec", None)

    @property
    def holds_weights(self) -> bool:
        return not isinstance(self.source, type)

    @nn.nowrap
    def build(self, rngs: nnx.Rngs) -> nnx.Module:
        if isinstance(self.source, type):
            return self.source(**self.arguments, rngs=rngs)
        # Its own keys would give every clip and every step the same dropout.
        graph, keys, *rest = nnx.split(self.source, nnx.RngKey, ...)
        fresh = jax.tree.map(lambda key: jax.random.split(rngs.dropout(), key.shape), keys)
        return nnx.merge(graph, fresh, *rest, copy=True)

    @nn.compact
    def __call__(self, clip: Clip, train: bool = False) -> Float[Array, "time"]:
        bridge = nnx.bridge.ToLinen(self.build, metadata_fn=None, parent=None)
        if self.is_initializing():
            rngs = {name: self.make_rng(name) for name in ("params", "dropout")}
            rngs["default"] = self.make_rng("params")
            variables = bridge.init(rngs, nnx_method=lambda _: None)
        else:
            variables = cast(dict, self.variables)
        streams = ("dropout", "default") if self.has_rng("dropout") else ()
        rngs = {name: self.make_rng("dropout") for name in streams}
        key = self.make_rng("dropout") if streams else jax.random.key(0)
        held = _numbered(_as_text(variables))
        (output, sown), changed = bridge.apply(
            held, clip, train, key, nnx_method=_call, rngs=rngs, mutable=True
        )
        kept = _as_text(variables) if self.is_initializing() else _as_text(sown) | _as_text(changed)
        for kind, tree in kept.items():
            for name, value in tree.items() if self.is_mutable_collection(kind) else ():
                self.put_variable(kind, name, value)
        return output

    @property
    def nnx_source(self) -> Any:
        """Where to look for `init_state` and `step`, which this module only passes on."""
        return self.source

    def init_state(self) -> Any:
        return self._in_inference("init_state")

    def step(self, state: Any, frame: Array, interval_s: Array) -> Any:
        return self._in_inference("step", state, frame, interval_s)

    @nn.nowrap
    def _in_inference(self, method: str, *arguments: Any) -> Any:
        def call(module: Any) -> Any:
            module.eval()
            return getattr(module, method)(*arguments)

        bridge = nnx.bridge.ToLinen(self.build, metadata_fn=None, parent=None)
        return bridge.apply(_numbered(_as_text(self.variables)), nnx_method=call, mutable=True)[0]


def as_linen(name: str, found: Any, options: Mapping[str, Any]) -> NnxModel:
    """`options` are the arguments of a class's constructor."""
    arguments = dict(options)
    arguments = {**arguments.pop("arguments", {}), **arguments}
    if isinstance(found, nnx.bridge.ToLinen):
        named = inspect.signature(found.nnx_class).bind_partial(*found.args, **found.kwargs)
        found, arguments = found.nnx_class, {**named.arguments, **arguments}
    if isinstance(found, NnxModel):
        found, arguments = found.source, {**found.arguments, **arguments}
    if not isinstance(found, type):
        if arguments:
            raise InputError(name, "is built already, so it takes no options; pass its class")
        return NnxModel(found)
    signature = inspect.signature(cast(Any, found).__init__)
    known = [key for key in list(signature.parameters)[1:] if key != "rngs"]
    if unknown := next((key for key in arguments if key not in known), None):
        raise InputError(name, f"no option '{unknown}'; {valid_choices(unknown, known)}")
    try:
        signature.bind(None, **arguments, rngs=None)
    except TypeError as error:
        raise InputError(name, f"cannot be built from `rngs` and its options: {error}") from None
    return NnxModel(found, arguments)


def is_nnx(found: Any) -> bool:
    kind = found if isinstance(found, type) else type(found)
    return issubclass(kind, nnx.Module) or isinstance(found, NnxModel | nnx.bridge.ToLinen)
