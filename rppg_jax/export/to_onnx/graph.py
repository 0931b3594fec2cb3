"""An ONNX graph under construction, and the values that flow through it."""

import dataclasses
import hashlib
import itertools
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import onnx
from onnx import helper, numpy_helper

Shape = tuple[int, ...]

# With the batch. Mobile and GPU back ends refuse more axes than this.
MAX_RANK = 5
BATCH = "batch"


@dataclass(frozen=True)
class Tensor:
    """A value that depends on the clip."""

    name: str
    # As JAX sees it, for one clip. Reshaping changes this alone, and adds no node.
    shape: Shape
    dtype: np.dtype
    # In the graph its shape is (batch * stored[0], *stored[1:]).
    stored: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Tensor":
        return dataclasses.replace(self, shape=tuple(shape))


# An array is a constant: it is the same for all clips, and has no batch axis.
Value = Tensor | np.ndarray


class Pair(NamedTuple):
    """A complex value."""

    real: Value
    imag: Value


def graph_dtype(dtype: Any) -> np.dtype:
    """Of each kind of number, the one type that every runtime computes with."""
    if jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float32)
    return np.dtype(np.int32 if jnp.issubdtype(dtype, jnp.integer) else dtype)


def onnx_dtype(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(graph_dtype(dtype))


def without_repeats(array: np.ndarray) -> np.ndarray:
    """The smallest array that broadcasts to `array`."""
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        if (array == first).all():
            array = first
    return array


class Graph:
    """Equal nodes and equal constants are made once. With a `parent`, it is a loop's body."""

    def __init__(self, parent: "Graph | None" = None) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._root: Graph = parent._root if parent else self
        self._made: ChainMap = parent._made.new_child() if parent else ChainMap()
        self._numbers: Iterator[int] = parent._numbers if parent else itertools.count()
        self._constants: dict[tuple, onnx.TensorProto] = {}

    def _new_name(self, kind: str) -> str:
        return f"{kind.lower()}_{next(self._numbers)}"

    def input(self, shape: Shape, dtype: Any, name: str | None = None) -> Tensor:
        name = name or self._new_name("input")
        self._inputs.append(helper.make_tensor_value_info(name, onnx_dtype(dtype), (BATCH, *shape)))
        return Tensor(name, shape, graph_dtype(dtype), (1, *shape))

    def scalar_input(self, element_type: int) -> None:
        """An input that has no batch axis, such as a loop's counter."""
        self._inputs.append(helper.make_tensor_value_info(self._new_name("loop"), element_type, ()))

    def _stored(self, array: np.ndarray) -> str:
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        constants = self._root._constants
        if key not in constants:
            constants[key] = numpy_helper.from_array(array, self._new_name("constant"))
        return constants[key].name

    def constant(self, array: np.ndarray) -> str:
        array = np.asarray(array, graph_dtype(array.dtype))
        if array.size > 64 and (small := without_repeats(array)).size < array.size:
            return self.node("Expand", self._stored(small), self.integers(array.shape))
        return self._stored(array)

    def integers(self, values: Any) -> str:
        """Sizes, axes or indices, as operators take them."""
        return self._stored(np.asarray(values, np.int64))

    def nodes(self, operator: str, *inputs: str, outputs: int, **attributes: Any) -> list[str]:
        node = helper.make_node(operator, inputs, [], **attributes)
        key = node.SerializeToString()
        if key not in self._made:
            node.output.extend(self._new_name(operator) for _ in range(outputs))
            self._nodes.append(node)
            self._made[key] = list(node.output)
        return self._made[key]

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        return self.nodes(operator, *inputs, outputs=1, **attributes)[0]

    def view(self, value: Value, layout: Sequence[int] | None = None) -> str:
        """`value` in the shape (batch * layout[0], *layout[1:]); by default (batch, *its shape)."""
        layout = (1, *value.shape) if layout is None else tuple(layout)
        if isinstance(value, np.ndarray):
            whole = (1, *layout[layout[0] == 1 :])
            batch = self.node("Shape", self._root._inputs[0].name, end=1)
            sizes = self.node("Concat", batch, self.integers(whole[1:]), axis=0)
            name = self.node("Expand", self.constant(without_repeats(value.reshape(whole))), sizes)
            value = Tensor(name, value.shape, value.dtype, whole)
        if value.stored == layout:
            return value.name
        return self.node("Reshape", value.name, self.integers((-1, *layout[1:])))

    def finish(self, outputs: Sequence[tuple[str, onnx.ValueInfoProto]]) -> onnx.GraphProto:
        """The graph that gives each named value as an output, less whatever none of them needs."""
        for source, output in outputs:
            output.name = output.name or self._new_name("output")
            self._nodes.append(helper.make_node("Identity", [source], [output.name]))
        needed, kept = {output.name for _, output in outputs}, []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(_names_read(node))
                kept.append(node)
        constants = [tensor for tensor in self._constants.values() if tensor.name in needed]
        described = [output for _, output in outputs]
        return helper.make_graph(
            kept[::-1], self._new_name("graph"), self._inputs, described, constants
        )

    def output(self, value: Value, name: str = "") -> tuple[str, onnx.ValueInfoProto]:
        kind = onnx_dtype(value.dtype)
        return self.view(value), helper.make_tensor_value_info(name, kind, (BATCH, *value.shape))


def _names_read(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _names_read(inner)


def batched(name: str, shape: Sequence[int], dtype: Any) -> Tensor:
    """A node's output that has the shape (batch, *shape)."""
    return Tensor(name, tuple(shape), graph_dtype(dtype), (1, *shape))
