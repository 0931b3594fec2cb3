"""Keep a batch sharded through its FFTs.

XLA cannot partition an FFT: it gathers the whole batch on every device first. So each FFT of a
traced function, be it a model's, a loss's or a gradient's, is put inside a `shard_map`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.sharding import NamedSharding


def with_sharded_ffts(function: Callable, by_clip: NamedSharding) -> Callable:
    """The same function of arrays, for `jax.jit`. `vmap` puts an FFT's batch axis first."""
    if by_clip.mesh.size == 1:
        return function

    def sharded(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(_rewritten(traced, by_clip))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return sharded


def _rewritten(value: Any, by_clip: NamedSharding) -> Any:
    """A jaxpr, or any parameter of an equation, such as a loop's body."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_equation(each, by_clip) for each in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr, by_clip))
    return tuple(_rewritten(each, by_clip) for each in value) if type(value) is tuple else value


def _equation(equation: JaxprEqn, by_clip: NamedSharding) -> JaxprEqn:
    if equation.primitive.name == "shard_map":
        return equation
    if equation.primitive.name != "fft":
        params = {name: _rewritten(value, by_clip) for name, value in equation.params.items()}
        return equation.replace(params=params)
    operand: Any = equation.invars[0].aval
    if operand.ndim == len(equation.params["fft_lengths"]) or operand.shape[0] % by_clip.mesh.size:
        return equation
    fft, spec = functools.partial(equation.primitive.bind, **equation.params), by_clip.spec
    local = jax.shard_map(fft, mesh=by_clip.mesh, in_specs=spec, out_specs=spec, check_vma=False)
    [call] = jax.make_jaxpr(jax.jit(local))(operand).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
