"""Reading and writing at indices, whether those are fixed or depend on the clip."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers
from jaxtyping import Array

from rppg_jax.export.to_onnx.elementwise import select
from rppg_jax.export.to_onnx.folding import spread_shape
from rppg_jax.export.to_onnx.graph import Graph, Shape, Tensor, Value, batched
from rppg_jax.export.to_onnx.interpreter import RULES, rule, trace
from rppg_jax.export.to_onnx.movement import (
    broadcast_to,
    concatenate,
    resized,
    slice_axis,
    three_axes,
    transpose,
)


def _take(graph: Graph, x: Value, axis: int, indices: Value) -> Value:
    """The slices of `x` at `indices`, which are flat and in range."""
    before, size, after = three_axes(x.shape, axis)
    count = math.prod(indices.shape)
    shape, stored = resized(x.shape, axis, count), (before, count, after)
    if isinstance(indices, np.ndarray):
        source, places = graph.view(x, (before, size, after)), graph.constant(indices.ravel())
        return Tensor(graph.node("Gather", source, places, axis=1), shape, x.dtype, stored)
    places = graph.view(broadcast_to(graph, indices.reshape((1, count, 1)), stored))
    name = graph.node("GatherElements", graph.view(x, (1, before, size, after)), places, axis=2)
    return batched(name, stored, x.dtype).reshape(shape)


def _window(start: Array, size: int, length: int) -> Array:
    return jnp.clip(start, 0, length - size) + np.arange(size)


@rule("dynamic_slice")
def _dynamic_slice(graph: Graph, x: Value, *starts: Value, slice_sizes: Shape, **_: Any) -> Value:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        length = x.shape[axis]
        if isinstance(start, np.ndarray):
            first = min(max(int(start), 0), length - size)
            x = slice_axis(graph, x, axis, first, first + size)
        elif size < length:
            window = functools.partial(_window, size=size, length=length)
            x = _take(graph, x, axis, trace(graph, window, start))
    return x


@rule("dynamic_update_slice")
def _dynamic_update(graph: Graph, x: Value, update: Value, *starts: Value, **_: Any) -> Value:
    def write(x: Array, update: Array, *starts: Array) -> Array:
        inside: Any = True
        for axis, (length, size) in enumerate(zip(x.shape, update.shape, strict=True)):
            if size < length:
                offsets = np.arange(length) - jnp.clip(starts[axis], 0, length - size)
                covered = (offsets >= 0) & (offsets < size)
                inside &= covered.reshape(spread_shape([length], [axis], x.ndim))
                update = jnp.take(update, offsets, axis, mode="clip")
        return jnp.where(inside, update, x)

    return trace(graph, write, x, update, *starts)


class _Table(NamedTuple):
    """A gather or a scatter as one on whole rows: the axes that are indexed, made into one."""

    # The operand's axes, those of the rows first, and its shape as (rows, values in a row).
    order: list[int]
    shape: Shape
    # The row that each piece comes from or goes to, and whether its window is all inside.
    rows: Value
    inside: Value
    # The pieces' axes: the indices', then the windows' in `order`. And their place in JAX's order.
    piece_shape: Shape
    piece_axes: list[int]


def _as_table(
    graph: Graph, shape: Shape, indices: Value, numbers: GatherDimensionNumbers, sizes: Shape
) -> _Table:
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    axes = range(len(shape))
    indexed = [a for a in axes if a in (*numbers.start_index_map, *dropped) or sizes[a] < shape[a]]
    order = indexed + [axis for axis in axes if axis not in indexed]
    lookups = indices.shape[:-1]

    def locate(indices: Array) -> tuple[Array, Array]:
        rows, inside = jnp.zeros(lookups, int), jnp.ones(lookups, bool)
        offsets = np.zeros((), int)
        for axis in indexed:
            start: Any = 0
            if axis in paired:
                start = np.indices(lookups, sparse=True)[paired[axis]]
            elif axis in numbers.start_index_map:
                wanted = indices[..., numbers.start_index_map.index(axis)]
                start = jnp.clip(wanted, 0, shape[axis] - sizes[axis])
                inside &= start == wanted
            rows = rows * shape[axis] + start
            offsets = offsets[..., None] * shape[axis] + np.arange(sizes[axis])
        rows = rows.reshape(-1, 1) + offsets.reshape(1, -1)
        return rows.ravel(), jnp.broadcast_to(inside.reshape(-1, 1), rows.shape).ravel()

    windows = [axis for axis in axes if axis not in dropped]
    place = dict(zip(windows, numbers.offset_dims, strict=True))
    piece_axes = [a for a in range(len(lookups) + len(windows)) if a not in numbers.offset_dims]
    piece_axes += [place[axis] for axis in order if axis in place]
    piece_shape = (*lookups, *(sizes[axis] for axis in order if axis in place))
    row_count = math.prod(shape[axis] for axis in indexed)
    rows, inside = trace(graph, locate, indices)
    flat = row_count, math.prod(shape) // row_count
    return _Table(order, flat, rows, inside, piece_shape, piece_axes)


@rule("gather")
def _gather(
    graph: Graph,
    x: Value,
    indices: Value,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> Value:
    table = _as_table(graph, x.shape, indices, dimension_numbers, slice_sizes)
    pieces = _take(graph, transpose(graph, x, table.order).reshape(table.shape), 0, table.rows)
    if mode == GatherScatterMode.FILL_OR_DROP:
        fill = np.broadcast_to(np.asarray(fill_value).astype(x.dtype), pieces.shape)
        pieces = select(graph, table.inside.reshape((pieces.shape[0], 1)), fill, pieces)
    return transpose(
        graph, pieces.reshape(table.piece_shape), np.argsort(table.piece_axes).tolist()
    )


def _writers(targets: np.ndarray, rows: int) -> np.ndarray:
    """For each row, the pieces that go to it, the latest first; then -1."""
    latest_first = np.flatnonzero(targets >= 0)[::-1]
    pieces = latest_first[np.argsort(targets[latest_first], kind="stable")]
    turn = np.arange(len(pieces)) - np.searchsorted(targets[pieces], targets[pieces])
    writers = np.full((rows, turn.max(initial=0) + 1), -1)
    writers[targets[pieces], turn] = pieces
    return writers


def _write_rows(
    graph: Graph, combine: Callable | None, x: Value, pieces: Value, targets: Value
) -> Value:
    """Every row collects what is sent to it, so no runtime needs a scatter of its own."""
    rows, count = x.shape[0], pieces.shape[0]

    def writers_of(targets: Array) -> Array:
        writers = jnp.where(targets == np.arange(rows)[:, None], np.arange(count), -1)
        return writers if combine else writers.max(axis=1, keepdims=True)

    is_fixed = isinstance(targets, np.ndarray)
    writers = _writers(np.asarray(targets), rows) if is_fixed else trace(graph, writers_of, targets)
    if combine is None:
        sources = trace(
            graph, lambda w: jnp.where(w[:, 0] < 0, np.arange(rows), rows + w[:, 0]), writers
        )
        return _take(graph, concatenate(graph, x, pieces, dimension=0), 0, sources)

    def merge(x: Array, pieces: Array, writers: Array) -> Array:
        # Where nothing is sent, the row's own value does no harm to an extreme.
        nothing = {jnp.sum: 0, jnp.prod: 1}.get(combine, x[:, None])
        sent = jnp.where(writers[..., None] < 0, nothing, jnp.take(pieces, writers, 0, mode="clip"))
        return combine(jnp.concatenate([x[:, None], sent], axis=1), axis=1)

    return trace(graph, merge, x, pieces, writers)


def _scatter(
    combine: Callable | None,
    graph: Graph,
    x: Value,
    indices: Value,
    updates: Value,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    **_: Any,
) -> Value:
    numbers = GatherDimensionNumbers._make(dimension_numbers)  # The same five, by other names.
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(x.ndim) if axis not in dropped]
    sizes = spread_shape([updates.shape[axis] for axis in numbers.offset_dims], windows, x.ndim)
    table = _as_table(graph, x.shape, indices, numbers, sizes)
    targets = table.rows
    if mode != GatherScatterMode.CLIP:
        targets = trace(
            graph, lambda inside, rows: jnp.where(inside, rows, -1), table.inside, targets
        )
    pieces = transpose(graph, updates, table.piece_axes).reshape((*targets.shape, table.shape[1]))
    x = transpose(graph, x, table.order)
    written = _write_rows(graph, combine, x.reshape(table.shape), pieces, targets)
    return transpose(graph, written.reshape(x.shape), np.argsort(table.order).tolist())


_SCATTERS = {"": None, "-add": jnp.sum, "-mul": jnp.prod, "-min": jnp.min, "-max": jnp.max}
for _suffix, _combine in _SCATTERS.items():
    for _name in (_suffix, _suffix.replace("-", "_")):
        RULES[f"scatter{_name}"] = functools.partial(_scatter, _combine)
