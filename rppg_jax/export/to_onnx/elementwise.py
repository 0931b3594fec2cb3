"""Primitives that work on each element alone."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rppg_jax.export.to_onnx.graph import (
    Graph,
    Tensor,
    Value,
    batched,
    graph_dtype,
    onnx_dtype,
    without_repeats,
)
from rppg_jax.export.to_onnx.interpreter import RULES, Unsupported, rule, trace
from rppg_jax.export.to_onnx.movement import broadcast_to, few_axes

_SAME_NAME = (
    "abs acos acosh add asin asinh atan atanh ceil cos cosh div erf exp floor log max min mul neg "
    "sign sin sinh sqrt sub tan tanh"
)
_ARITHMETIC = {name: name.title() for name in _SAME_NAME.split()} | {"add_any": "Add"}
_COMPARISONS = {
    "eq": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
}


def elementwise(
    graph: Graph, operator: str, *operands: Value, dtype: Any = None, **attributes: Any
) -> Value:
    """One broadcasting operator. Its result has `dtype`, or else the last operand's type."""
    dtype = graph_dtype(operands[-1].dtype if dtype is None else dtype)
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    small = [without_repeats(x) if isinstance(x, np.ndarray) else x for x in operands]
    forms = {(x.shape, x.stored) for x in small if isinstance(x, Tensor)}
    if len(forms) == 1 and all(isinstance(x, Tensor) or x.size == 1 for x in small):
        names = [x.name if isinstance(x, Tensor) else graph.constant(x.reshape(())) for x in small]
        ((own_shape, stored),) = forms
        result = Tensor(graph.node(operator, *names, **attributes), own_shape, dtype, stored)
        return broadcast_to(graph, result, shape)
    shapes = [(1,) * (len(shape) - x.ndim) + x.shape for x in small]
    layouts = few_axes(*shapes)
    names = [
        graph.constant(x.reshape(layout))
        if isinstance(x, np.ndarray) and forms
        else graph.view(x, (1, *layout))
        for x, layout in zip(small, layouts, strict=True)
    ]
    name = graph.node(operator, *names, **attributes)
    result = batched(name, np.broadcast_shapes(*layouts), dtype)
    return broadcast_to(graph, result.reshape(np.broadcast_shapes(*shapes)), shape)


@rule("convert_element_type")
def cast(graph: Graph, x: Value, new_dtype: Any, **_: Any) -> Value:
    if isinstance(x, np.ndarray):
        return x.astype(graph_dtype(new_dtype))
    if x.dtype == graph_dtype(new_dtype):
        return x
    return elementwise(graph, "Cast", x, dtype=new_dtype, to=onnx_dtype(new_dtype))


def _numeric(operator: str, dtype: Any, graph: Graph, *operands: Value, **_: Any) -> Value:
    if operands[0].dtype != bool:
        return elementwise(graph, operator, *operands, dtype=dtype)
    counted = elementwise(graph, operator, *(cast(graph, x, int) for x in operands), dtype=dtype)
    return cast(graph, counted, bool)


def _logical(operator: str, graph: Graph, *operands: Value, **_: Any) -> Value:
    if operands[0].dtype != bool:
        raise Unsupported("on integers")
    return elementwise(graph, operator, *operands)


@rule("select_n")
def select(graph: Graph, which: Value, *cases: Value, **_: Any) -> Value:
    if isinstance(which, np.ndarray) and (which == which.flat[0]).all():
        return cases[int(which.flat[0])]
    if cases[0].dtype == bool:  # ONNX Runtime has no Where for these.
        return cast(graph, select(graph, which, *(cast(graph, x, int) for x in cases)), bool)
    result = cases[0]
    for index, case in enumerate(cases[1:], start=1):
        is_chosen = functools.partial(jnp.equal, index)
        chosen = which if which.dtype == bool else trace(graph, is_chosen, which)
        result = elementwise(graph, "Where", chosen, case, result)
    return result


@rule("integer_pow")
def integer_power(graph: Graph, x: Value, y: int, **_: Any) -> Value:
    def by_squaring(x: Array, y: int) -> Array:
        if y < 2:
            return x if y else jnp.ones_like(x)
        half = by_squaring(x, y // 2)
        return half * half * x if y % 2 else half * half

    return trace(graph, lambda x: by_squaring(x, y) if y >= 0 else 1 / by_squaring(x, -y), x)


@rule("pow")
def _power(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    return elementwise(graph, "Pow", x, cast(graph, y, x.dtype))


@rule("rem")
def _remainder(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    return elementwise(graph, "Mod", x, y, fmod=1)


@rule("round")
def _round(graph: Graph, x: Value, rounding_method: int, **_: Any) -> Value:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return elementwise(graph, "Round", x)
    return trace(graph, lambda x: jnp.sign(x) * jnp.floor(jnp.abs(x) + 0.5), x)


def _log1p(x: Array) -> Array:
    """By its series near zero, where adding 1 would round a pulse away."""
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))
    return jnp.where(jnp.abs(x) < 0.05, series, jnp.log(1 + x))


def _atan2(y: Array, x: Array) -> Array:
    angle = jnp.arctan(jnp.where(y == 0, 0, y / x))
    return jnp.where(x < 0, angle + jnp.where(y < 0, -math.pi, math.pi), angle)


_FORMULAS: dict[str, Callable] = {
    "ne": lambda x, y: ~(x == y),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "cbrt": lambda x: jnp.sign(x) * jnp.abs(x) ** (1 / 3),
    "exp2": lambda x: jnp.exp(x * math.log(2)),
    "expm1": lambda x: jnp.tanh(x / 2) * (jnp.exp(x) + 1),  # Accurate near zero too.
    "log1p": _log1p,
    # ONNX Runtime's Sigmoid is off by 1e-7 or so, and TS-CAN divides by values as small as that.
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "erfc": lambda x: 1 - lax.erf(x),
    "atan2": _atan2,
    "is_finite": lambda x: jnp.abs(x) < math.inf,
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    # Primitives in JAX 0.12, where 0.10 composes them of the above.
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "log2": lambda x: jnp.log(x) / math.log(2),
    **dict.fromkeys(("fma", "fmuladd"), lambda x, y, z: x * y + z),
    "polynomial": lambda x, *terms: functools.reduce(lambda y, c: y * x + c, terms[::-1], 0 * x),
}


def _formula(function: Callable, graph: Graph, *operands: Value, **_: Any) -> Value:
    return trace(graph, function, *operands)


RULES.update({name: functools.partial(_numeric, op, None) for name, op in _ARITHMETIC.items()})
RULES.update({name: functools.partial(_numeric, op, bool) for name, op in _COMPARISONS.items()})
RULES.update(
    {name: functools.partial(_logical, name.title()) for name in ("and", "or", "xor", "not")}
)
RULES.update({name: functools.partial(_formula, function) for name, function in _FORMULAS.items()})
