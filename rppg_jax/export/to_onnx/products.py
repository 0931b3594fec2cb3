"""Matrix products and convolutions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import ConvDimensionNumbers

from rppg_jax.export.to_onnx.elementwise import cast
from rppg_jax.export.to_onnx.graph import Graph, Shape, Tensor, Value, batched
from rppg_jax.export.to_onnx.interpreter import Unsupported, rule, trace
from rppg_jax.export.to_onnx.movement import pad_axis, transpose


def _as_matrices(graph: Graph, x: Value, *groups: Sequence[int]) -> Value:
    """Each group of axes as one axis."""
    ordered = transpose(graph, x, [axis for group in groups for axis in group])
    return ordered.reshape([math.prod(x.shape[axis] for axis in group) for group in groups])


@rule("dot_general")
def _product(
    graph: Graph,
    left: Value,
    right: Value,
    dimension_numbers: Any,
    preferred_element_type: Any = None,
    **_: Any,
) -> Value:
    (left_summed, right_summed), (left_stack, right_stack) = dimension_numbers
    rows = [axis for axis in range(left.ndim) if axis not in (*left_summed, *left_stack)]
    columns = [axis for axis in range(right.ndim) if axis not in (*right_summed, *right_stack)]
    shape = (*(left.shape[a] for a in (*left_stack, *rows)), *(right.shape[a] for a in columns))
    dtype = preferred_element_type or np.result_type(left.dtype, right.dtype)
    left = _as_matrices(graph, cast(graph, left, dtype), left_stack, rows, left_summed)
    right = _as_matrices(graph, cast(graph, right, dtype), right_stack, right_summed, columns)
    sizes = (*left.shape[:2], right.shape[2])
    first = int(sizes[0] == 1)  # A stack of one needs no axis.
    names = [
        graph.constant(x.reshape(x.shape[first:]))
        if isinstance(x, np.ndarray)
        else graph.view(x, (1, *x.shape[first:]))
        for x in (left, right)
    ]
    return batched(graph.node("MatMul", *names), sizes[first:], dtype).reshape(shape)


@rule("conv_general_dilated")
def _convolution(
    graph: Graph,
    x: Value,
    kernel: Value,
    window_strides: Shape,
    padding: Sequence[Shape],
    lhs_dilation: Shape,
    rhs_dilation: Shape,
    dimension_numbers: ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    **_: Any,
) -> Value:
    if batch_group_count > 1:
        raise Unsupported("with batch groups")
    x = transpose(graph, x, dimension_numbers.lhs_spec)
    kernel = transpose(graph, kernel, dimension_numbers.rhs_spec)
    is_fixed = isinstance(kernel, np.ndarray)
    pads = []
    for axis, ((low, high), spread) in enumerate(zip(padding, lhs_dilation, strict=True), start=2):
        # A transposed convolution is a plain one over its input, spread out with zeros.
        by_itself = is_fixed and spread == 1 and min(low, high) >= 0
        pads.append((int(low), int(high)) if by_itself else (0, 0))
        if not by_itself:
            x = pad_axis(graph, x, np.zeros((), x.dtype), axis, int(low), int(high), spread - 1)
    space = [
        (size + sum(pad) - dilation * (kernel_size - 1) - 1) // stride + 1
        for size, pad, dilation, kernel_size, stride in zip(
            x.shape[2:], pads, rhs_dilation, kernel.shape[2:], window_strides, strict=True
        )
    ]
    shape = (x.shape[0], kernel.shape[0], *space)
    y: Value
    if isinstance(kernel, np.ndarray):
        name = graph.node(
            "Conv",
            graph.view(x, x.shape),
            graph.constant(kernel),
            kernel_shape=kernel.shape[2:],
            strides=window_strides,
            dilations=rhs_dilation,
            pads=[pad[end] for end in (0, 1) for pad in pads],
            group=feature_group_count,
        )
        y = Tensor(name, shape, x.dtype, shape)
    else:
        y = _with_own_kernel(graph, x, kernel, shape, window_strides, rhs_dilation)
    return transpose(graph, y, np.argsort(dimension_numbers.out_spec).tolist())


def _with_own_kernel(
    graph: Graph, x: Value, kernel: Tensor, shape: Shape, strides: Shape, dilations: Shape
) -> Value:
    """ONNX's Conv has one kernel for the batch. For one a clip, windows are cut and multiplied."""
    count, features, *space = shape
    groups, kernel_size = x.shape[1] // kernel.shape[1], kernel.shape[2:]
    grid = np.indices((*kernel_size, *space), sparse=True)
    places = [
        grid[axis] * dilations[axis] + grid[len(kernel_size) + axis] * strides[axis]
        for axis in range(len(kernel_size))
    ]
    cells = np.ravel_multi_index(tuple(places), x.shape[2:]).ravel()

    def convolve(x: Any, kernel: Any) -> Any:
        windows = x.reshape(*x.shape[:2], -1)[:, :, cells]
        windows = windows.reshape(count, groups, -1, math.prod(space))
        return (kernel.reshape(groups, features // groups, -1) @ windows).reshape(shape)

    return trace(graph, convolve, x, kernel)
