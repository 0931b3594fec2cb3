"""Complex values as pairs of real ones, and Fourier transforms as matrix products."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rppg_jax.export.to_onnx.elementwise import cast
from rppg_jax.export.to_onnx.graph import Graph, Pair, Shape, Tensor, Value
from rppg_jax.export.to_onnx.interpreter import COMPLEX_RULES, RULES, trace
from rppg_jax.export.to_onnx.movement import broadcast_to, transpose

# These treat the real and the imaginary parts alike, and apart.
_PART_BY_PART = (
    "add add_any sub neg broadcast_in_dim tile reshape squeeze transpose slice rev split unstack "
    "concatenate stack pad select_n gather dynamic_slice dynamic_update_slice scatter scatter-add "
    "scatter_add reduce_sum cumsum stop_gradient copy name"
)


def is_complex(x: Pair | Value) -> bool:
    return isinstance(x, Pair) or x.dtype.kind == "c"


def as_pair(x: Pair | Value) -> Pair:
    if isinstance(x, Tensor):
        return Pair(x, np.zeros(x.shape, np.float32))
    return x if isinstance(x, Pair) else Pair(x.real.astype(np.float32), x.imag.astype(np.float32))


def _real_rule(graph: Graph, name: str, *operands: Value, **params: Any) -> Any:
    """One part may be constant where the other is not, which real rules don't expect."""
    if not any(isinstance(x, Tensor) for x in operands):
        first, *others = operands
        stored = (1, *first.shape)
        operands = (Tensor(graph.view(first), first.shape, first.dtype, stored), *others)
    return RULES[name](graph, *operands, **params)


def _part_by_part(name: str, graph: Graph, *operands: Any, **params: Any) -> Pair | list[Pair]:
    pairs = [as_pair(x) if is_complex(x) else (x, x) for x in operands]
    settings = [params, params]
    if (fill := params.get("fill_value")) is not None:
        settings = [params | {"fill_value": part} for part in (np.real(fill), np.imag(fill))]
    real, imag = (
        _real_rule(graph, name, *parts, **own) for own, *parts in zip(settings, *pairs, strict=True)
    )
    return list(map(Pair, real, imag)) if isinstance(real, list) else Pair(real, imag)


def _times(x: Any, y: Any, product: Callable = jnp.multiply) -> Pair:
    real = product(x.real, y.real) - product(x.imag, y.imag)
    return Pair(real, product(x.real, y.imag) + product(x.imag, y.real))


def _power(x: Any) -> Array:
    return x.real * x.real + x.imag * x.imag


def _over(x: Any, y: Any) -> Pair:
    above: Any = _times(x, Pair(y.real, -y.imag))
    return Pair(above.real / _power(y), above.imag / _power(y))


_FORMULAS: dict[str, Callable] = {
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "conj": lambda x: x._replace(imag=-x.imag),
    "abs": lambda x: jnp.sqrt(_power(x)),
    "mul": _times,
    "square": lambda x: _times(x, x),
    "div": _over,
    "exp": lambda x: x._make(jnp.exp(x.real) * turn(x.imag) for turn in (jnp.cos, jnp.sin)),
    "log": lambda x: x._make([jnp.log(_power(x)) / 2, jnp.arctan2(x.imag, x.real)]),
}


def _formula(function: Callable, graph: Graph, *operands: Any, **_: Any) -> Any:
    return trace(graph, function, *map(as_pair, operands))


def _complex(graph: Graph, real: Value, imag: Value) -> Pair:
    shape = np.broadcast_shapes(real.shape, imag.shape)
    return Pair(broadcast_to(graph, real, shape), broadcast_to(graph, imag, shape))


def _convert(graph: Graph, x: Any, new_dtype: Any, **_: Any) -> Pair | Value:
    if np.dtype(new_dtype).kind != "c":
        return cast(graph, x.real, new_dtype)
    return x if isinstance(x, Pair) else as_pair(cast(graph, x, float))


def _integer_power(graph: Graph, x: Pair, y: int) -> Pair:
    one = as_pair(np.ones(x.real.shape, np.complex64))

    def power(x: Pair, one: Pair) -> Pair:
        product = functools.reduce(_times, [x] * abs(y)) if y else one
        return product if y >= 0 else _over(one, product)

    return trace(graph, power, x, one)


def _product(graph: Graph, x: Any, y: Any, dimension_numbers: Any, **_: Any) -> Pair:
    dot = functools.partial(lax.dot_general, dimension_numbers=dimension_numbers)
    return trace(graph, functools.partial(_times, product=dot), as_pair(x), as_pair(y))


def _dft(graph: Graph, x: Value, turn: np.ndarray, count: int) -> Tensor:
    """The last axis times the matrix that has `turn[row * column % len(turn)]`, `count` wide.

    The file holds `turn` alone; a runtime builds the matrix once, when it loads the model.
    """
    rows, size = math.prod(x.shape[:-1]), x.shape[-1]
    down, across = graph.integers(np.arange(size)[:, None]), graph.integers(np.arange(count))
    places = graph.node("Mod", graph.node("Mul", down, across), graph.integers(len(turn)))
    matrix = graph.node("Gather", graph.constant(turn), places)
    name = graph.node("MatMul", graph.view(x, (rows, size)), matrix)
    return Tensor(name, (*x.shape[:-1], count), np.dtype(np.float32), (rows, count))


def _transform(graph: Graph, x: Any, length: int, count: int, inverse: bool) -> Pair:
    turn = np.exp((2j if inverse else -2j) * np.pi * np.arange(length) / length)
    parts = (turn.real / length, turn.imag / length) if inverse else (turn.real, turn.imag)
    if not is_complex(x):
        return Pair(*(_dft(graph, x, part, count) for part in parts))
    products = [_dft(graph, own, part, count) for own in x for part in parts]
    return Pair(*trace(graph, lambda rr, ri, ir, ii: (rr - ii, ri + ir), *products))


def _fourier(graph: Graph, x: Any, fft_type: lax.FftType, fft_lengths: Shape) -> Pair | Value:
    *leading, length = fft_lengths
    inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    bins = length // 2 + 1
    if not inverse:
        x = _transform(graph, x, length, bins if fft_type == lax.FftType.RFFT else length, False)
    for axis, size in enumerate(leading, start=x.real.ndim - len(fft_lengths)):
        swap = list(range(x.real.ndim))
        swap[axis], swap[-1] = swap[-1], axis
        x = _transform(graph, Pair(*(transpose(graph, p, swap) for p in x)), size, size, inverse)
        x = Pair(*(transpose(graph, part, swap) for part in x))
    if fft_type == lax.FftType.IRFFT:
        # A bin also stands for its mirror image, unless it is its own.
        copies = np.where(2 * np.arange(bins) % length, 2, 1).astype(np.float32)
        x = trace(graph, lambda x: x._make(part * copies for part in x), x)
        return _transform(graph, x, length, length, True).real
    return _transform(graph, x, length, length, True) if inverse else x


COMPLEX_RULES.update(
    {name: functools.partial(_part_by_part, name) for name in _PART_BY_PART.split()},
    **{name: functools.partial(_formula, function) for name, function in _FORMULAS.items()},
    complex=_complex,
    convert_element_type=_convert,
    integer_pow=_integer_power,
    dot_general=_product,
    fft=_fourier,
)
