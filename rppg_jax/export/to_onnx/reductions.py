"""Sums, extremes, pooling and sorting."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rppg_jax.export.to_onnx.elementwise import cast, elementwise
from rppg_jax.export.to_onnx.graph import Graph, Shape, Tensor, Value, onnx_dtype
from rppg_jax.export.to_onnx.interpreter import RULES, Unsupported, rule, trace
from rppg_jax.export.to_onnx.movement import pad_axis, resized, three_axes

# ONNX Runtime adds one value after another, so the rounding of a clip's mean would grow to the
# size of the pulse. Longer sums are sums of sums.
LONGEST_SUM = 32


def _reduce_middle(graph: Graph, operator: str, x: Value) -> Tensor:
    """Over the middle one of three axes."""
    before, size, after = x.shape
    if operator == "ReduceSum" and size > LONGEST_SUM:
        block = next((n for n in range(LONGEST_SUM, 3, -1) if size % n == 0), LONGEST_SUM)
        x = pad_axis(graph, x, np.zeros((), x.dtype), 1, 0, -size % block)
        count = x.shape[1] // block
        sums = _reduce_middle(graph, operator, x.reshape((before * count, block, after)))
        return _reduce_middle(graph, operator, sums.reshape((before, count, after)))
    if operator == "ReduceSum":
        name = graph.node(operator, graph.view(x, x.shape), graph.integers([1]))
    else:
        name = graph.node(operator, graph.view(x, x.shape), axes=[1])
    return Tensor(name, (before, 1, after), x.dtype, (before, 1, after))


def _reduce(operator: str, graph: Graph, x: Value, axes: Shape, **_: Any) -> Value:
    if x.dtype == bool:
        return cast(graph, _reduce(operator, graph, cast(graph, x, int), axes), bool)
    shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    long_axes = [(axis in axes, size) for axis, size in enumerate(x.shape) if size > 1]
    before = 1
    for is_reduced, run in itertools.groupby(long_axes, lambda pair: pair[0]):
        size = math.prod(size for _, size in run)
        if is_reduced:
            after = math.prod(x.shape) // (before * size)
            x = _reduce_middle(graph, operator, x.reshape((before, size, after)))
        else:
            before *= size
    return x.reshape(shape)


def _along(name: str, x: Value, axis: int, size: int, dtype: Any = None) -> Tensor:
    """The output of a node that took `x` in three axes, and left `size` in the middle."""
    shape = resized(x.shape, axis, size)
    return Tensor(name, shape, np.dtype(dtype or x.dtype), three_axes(shape, axis))


def _three(graph: Graph, x: Value, axis: int) -> str:
    return graph.view(x, three_axes(x.shape, axis))


def _indices(graph: Graph, name: str, x: Value, axis: int, size: int) -> Tensor:
    return _along(graph.node("Cast", name, to=onnx_dtype(int)), x, axis, size, np.int32)


def _position(operator: str, graph: Graph, x: Value, axes: Shape, **_: Any) -> Value:
    (axis,) = axes
    numbers = cast(graph, x, int) if x.dtype == bool else x
    found = _indices(graph, graph.node(operator, _three(graph, numbers, axis), axis=1), x, axis, 1)
    return found.reshape(x.shape[:axis] + x.shape[axis + 1 :])


@rule("cumsum")
def _cumulative_sum(graph: Graph, x: Value, axis: int, reverse: bool, **_: Any) -> Value:
    name = graph.node("CumSum", _three(graph, x, axis), graph.integers(1), reverse=int(reverse))
    return _along(name, x, axis, x.shape[axis])


def _cumulative(combine: Callable, graph: Graph, x: Value, axis: int, reverse: bool) -> Value:
    return trace(graph, lambda x: lax.associative_scan(combine, x, reverse, axis), x)


def _ranked(graph: Graph, x: Value, axis: int, count: int, largest: bool) -> list[str]:
    """Values and their places. Of equal values the earlier comes first, as in JAX."""
    inputs = _three(graph, x, axis), graph.integers([count])
    return graph.nodes("TopK", *inputs, outputs=2, axis=1, largest=int(largest))


@rule("top_k")
def _top_k(graph: Graph, x: Value, k: int, axis: int = -1, **_: Any) -> list[Value]:
    axis %= x.ndim
    values, places = _ranked(graph, x, axis, k, largest=True)
    return [_along(values, x, axis, k), _indices(graph, places, x, axis, k)]


@rule("sort")
def _sort(graph: Graph, *operands: Value, dimension: int, num_keys: int, **_: Any) -> list[Value]:
    if num_keys > 1:
        raise Unsupported("by several keys")
    size = operands[0].shape[dimension]
    places = _ranked(graph, operands[0], dimension, size, largest=False)[1]
    names = [
        graph.node("GatherElements", _three(graph, x, dimension), places, axis=1) for x in operands
    ]
    return [_along(name, x, dimension, size) for name, x in zip(names, operands, strict=True)]


def _pool(
    is_sum: bool,
    graph: Graph,
    x: Value,
    window_dimensions: Shape,
    window_strides: Shape,
    padding: Sequence[Shape],
    base_dilation: Shape,
    window_dilation: Shape,
) -> Value:
    """One axis at a time, each as the height of a one-channel image."""
    dtype, x = x.dtype, cast(graph, x, float)
    fill = np.array(0 if is_sum else -np.inf, np.float32)
    for axis, (kernel_size, stride, dilation) in enumerate(
        zip(window_dimensions, window_strides, window_dilation, strict=True)
    ):
        low, high = map(int, padding[axis])
        x = pad_axis(graph, x, fill, axis, low, high, base_dilation[axis] - 1)
        if kernel_size == stride == 1:
            continue
        before, size, after = three_axes(x.shape, axis)
        image = graph.view(x, (before, 1, size, after))
        window = {
            "kernel_shape": [kernel_size, 1],
            "strides": [stride, 1],
            "dilations": [dilation, 1],
        }
        if is_sum:
            name = graph.node(
                "Conv", image, graph.constant(np.ones((1, 1, kernel_size, 1))), **window
            )
        else:
            name = graph.node("MaxPool", image, **window)
        size = (size - dilation * (kernel_size - 1) - 1) // stride + 1
        x = Tensor(name, resized(x.shape, axis, size), x.dtype, (before, 1, size, after))
    return cast(graph, x, dtype)


@rule("reduce_window_min")
def _min_pool(graph: Graph, x: Value, **window: Any) -> Value:
    return elementwise(graph, "Neg", _pool(False, graph, elementwise(graph, "Neg", x), **window))


@rule("psum")
def _sum_over_batch(graph: Graph, *values: Value, axes: Sequence[Any], **_: Any) -> list[Value]:
    """Each clip is a batch of its own, so that its output never depends on the others."""
    own_axes = tuple(axis for axis in axes if isinstance(axis, int))
    return [trace(graph, lambda x: x.sum(own_axes), x) for x in values]


RULES.update(
    reduce_sum=functools.partial(_reduce, "ReduceSum"),
    reduce_prod=functools.partial(_reduce, "ReduceProd"),
    reduce_max=functools.partial(_reduce, "ReduceMax"),
    reduce_min=functools.partial(_reduce, "ReduceMin"),
    reduce_or=functools.partial(_reduce, "ReduceMax"),
    reduce_and=functools.partial(_reduce, "ReduceMin"),
    argmax=functools.partial(_position, "ArgMax"),
    argmin=functools.partial(_position, "ArgMin"),
    cumprod=functools.partial(_cumulative, jnp.multiply),
    cummax=functools.partial(_cumulative, jnp.maximum),
    cummin=functools.partial(_cumulative, jnp.minimum),
    reduce_window_sum=functools.partial(_pool, True),
    reduce_window_max=functools.partial(_pool, False),
)
