"""Primitives that move values about without changing them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rppg_jax.export.to_onnx.folding import spread_shape
from rppg_jax.export.to_onnx.graph import MAX_RANK, Graph, Shape, Tensor, Value, batched
from rppg_jax.export.to_onnx.interpreter import rule

BEFORE_THE_START = -(2**31)


def resized(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def three_axes(shape: Shape, axis: int) -> Shape:
    """All that comes before `axis` as one, the axis itself, and all that comes after it."""
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def few_axes(*shapes: Shape) -> list[Shape]:
    """Shapes that broadcast as these do: if there are too many axes, neighbours are merged."""
    if len(shapes[0]) < MAX_RANK:
        return list(shapes)
    axes = [sizes for sizes in zip(*shapes, strict=True) if max(sizes) > 1]
    runs = itertools.groupby(axes, lambda sizes: [size > 1 for size in sizes])
    merged = [[math.prod(sizes) for sizes in zip(*run, strict=True)] for _, run in runs]
    return [tuple(sizes[index] for sizes in merged) for index in range(len(shapes))]


def _layout(shape: Shape, axis: int) -> tuple[Shape, int]:
    """A layout in which to work along one axis, and that axis's place in it."""
    return ((1, *shape), axis + 1) if len(shape) < MAX_RANK else (three_axes(shape, axis), 1)


def _changed(name: str, x: Value, axis: int, size: int) -> Tensor:
    shape = resized(x.shape, axis, size)
    return Tensor(name, shape, x.dtype, _layout(shape, axis)[0])


def broadcast_to(graph: Graph, x: Value, shape: Shape) -> Value:
    if isinstance(x, np.ndarray):
        return np.broadcast_to(x, shape)
    if math.prod(x.shape) == math.prod(shape):
        return x.reshape(shape)
    source, target = few_axes((1,) * (len(shape) - x.ndim) + x.shape, shape)
    name = graph.node("Expand", graph.view(x, (1, *source)), graph.integers((1, *target)))
    return batched(name, target, x.dtype).reshape(shape)


@rule("broadcast_in_dim")
def _broadcast(
    graph: Graph, x: Value, shape: Shape, broadcast_dimensions: Shape, **_: Any
) -> Value:
    spread = spread_shape(x.shape, broadcast_dimensions, len(shape))
    return broadcast_to(graph, x.reshape(spread), shape)


@rule("tile")
def _tile(graph: Graph, x: Value, reps: Shape, **_: Any) -> Value:
    for axis, count in enumerate(reps):
        before, size, after = three_axes(x.shape, axis)
        copies = broadcast_to(
            graph, x.reshape((before, 1, size * after)), (before, count, size * after)
        )
        x = copies.reshape(resized(x.shape, axis, count * size))
    return x


@rule("reshape")
def _reshape(graph: Graph, x: Value, new_sizes: Shape, dimensions: Shape | None, **_: Any) -> Value:
    return (x if dimensions is None else transpose(graph, x, dimensions)).reshape(new_sizes)


@rule("squeeze")
def _squeeze(graph: Graph, x: Value, dimensions: Shape, **_: Any) -> Value:
    return x.reshape([size for axis, size in enumerate(x.shape) if axis not in dimensions])


@rule("transpose")
def transpose(graph: Graph, x: Value, permutation: Sequence[int], **_: Any) -> Value:
    if isinstance(x, np.ndarray):
        return x.transpose(permutation)
    shape = tuple(x.shape[axis] for axis in permutation)
    # Axes that stay neighbours move as one run. The batch, here -1, leads the first run.
    runs = [[-1]]
    for axis in (axis for axis in permutation if x.shape[axis] > 1):
        last = runs[-1][-1]
        if last < axis and math.prod(x.shape[last + 1 : axis]) == 1:
            runs[-1].append(axis)
        else:
            runs.append([axis])
    if len(runs) == 1:
        return x.reshape(shape)
    sizes = [math.prod(x.shape[axis] for axis in run if axis >= 0) for run in sorted(runs)]
    order = [sorted(runs).index(run) for run in runs]
    if len(runs) > MAX_RANK:  # Put one run in its place, and then the others.
        step = [0, order[1], *(run for run in range(1, len(runs)) if run != order[1])]
        moved = transpose(graph, x.reshape(sizes), step)
        return transpose(graph, moved, [step.index(run) for run in order]).reshape(shape)
    name = graph.node("Transpose", graph.view(x, sizes), perm=order)
    return Tensor(name, shape, x.dtype, tuple(sizes[run] for run in order))


def slice_axis(graph: Graph, x: Value, axis: int, start: int, stop: int, step: int = 1) -> Value:
    kept = range(x.shape[axis])[start:stop:step]
    if isinstance(x, np.ndarray):
        return x.take(kept, axis)
    if not kept:
        return np.zeros(resized(x.shape, axis, 0), x.dtype)
    if kept == range(x.shape[axis]):
        return x
    layout, place = _layout(x.shape, axis)
    bounds = (graph.integers([number]) for number in (start, stop, place, step))
    return _changed(graph.node("Slice", graph.view(x, layout), *bounds), x, axis, len(kept))


@rule("slice")
def _slice(
    graph: Graph, x: Value, start_indices: Shape, limit_indices: Shape, strides: Shape, **_: Any
) -> Value:
    steps = strides or (1,) * x.ndim
    for axis, bounds in enumerate(zip(start_indices, limit_indices, steps, strict=True)):
        x = slice_axis(graph, x, axis, *bounds)
    return x


@rule("rev")
def _reverse(graph: Graph, x: Value, dimensions: Shape, **_: Any) -> Value:
    for axis in dimensions:
        x = slice_axis(graph, x, axis, -1, BEFORE_THE_START, -1)
    return x


@rule("split")
def _split(graph: Graph, x: Value, sizes: Shape, axis: int, **_: Any) -> list[Value]:
    edges = itertools.pairwise(itertools.accumulate(map(int, sizes), initial=0))
    return [slice_axis(graph, x, axis, start, stop) for start, stop in edges]


@rule("unstack")
def _unstack(graph: Graph, x: Value, axis: int, **_: Any) -> list[Value]:
    return [_squeeze(graph, part, (axis,)) for part in _split(graph, x, (1,) * x.shape[axis], axis)]


@rule("concatenate")
def concatenate(graph: Graph, *parts: Value, dimension: int, **_: Any) -> Value:
    parts = tuple(part for part in parts if part.shape[dimension])
    if len(parts) == 1:
        return parts[0]
    names = [graph.view(part, _layout(part.shape, dimension)[0]) for part in parts]
    name = graph.node("Concat", *names, axis=_layout(parts[0].shape, dimension)[1])
    return _changed(name, parts[0], dimension, sum(part.shape[dimension] for part in parts))


@rule("stack")
def _stack(graph: Graph, *parts: Value, axis: int, **_: Any) -> Value:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenate(graph, *(part.reshape(shape) for part in parts), dimension=axis)


def pad_axis(
    graph: Graph, x: Value, fill: Value, axis: int, low: int, high: int, between: int = 0
) -> Value:
    """As `lax.pad`: a negative width cuts, and `between` cells part each two neighbours."""
    size = x.shape[axis]
    if between and size > 1:
        before, _, after = three_axes(x.shape, axis)
        spread = pad_axis(graph, x.reshape((before * size, 1, after)), fill, 1, 0, between)
        x = spread.reshape(resized(x.shape, axis, size * (between + 1)))
        size, high = x.shape[axis], high - between
    before, after = max(low, 0), max(high, 0)
    total = before + size + after
    if total > size and isinstance(fill, np.ndarray) and isinstance(x, Tensor) and x.dtype != bool:
        layout, place = _layout(x.shape, axis)
        widths = np.zeros((2, len(layout)), int)
        widths[:, place] = before, after
        inputs = graph.view(x, layout), graph.integers(widths.ravel()), graph.constant(fill)
        x = _changed(graph.node("Pad", *inputs), x, axis, total)
    elif total > size:
        ends = [
            broadcast_to(graph, fill, resized(x.shape, axis, width)) for width in (before, after)
        ]
        x = concatenate(graph, ends[0], x, ends[1], dimension=axis)
    return slice_axis(graph, x, axis, before - low, total + high - after)


@rule("pad")
def _pad(graph: Graph, x: Value, fill: Value, padding_config: Sequence[Shape], **_: Any) -> Value:
    for axis, widths in enumerate(padding_config):
        x = pad_axis(graph, x, fill, axis, *map(int, widths))
    return x


@rule("stop_gradient", "copy", "copy_p", "name", "reduce_precision", "sharding_constraint")
def _unchanged(graph: Graph, x: Value, **_: Any) -> Value:
    return x


@rule("device_put", "optimization_barrier")
def _all_unchanged(graph: Graph, *values: Value, **_: Any) -> list[Value]:
    return list(values)
