"""Work out at export whatever does not depend on the clip."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn


def spread_shape(sizes: Sequence[int], axes: Sequence[int], rank: int) -> tuple[int, ...]:
    """A shape that has `sizes` at `axes`, and ones elsewhere."""
    placed = dict(zip(axes, sizes, strict=True))
    return tuple(placed.get(axis, 1) for axis in range(rank))


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    spread = spread_shape(x.shape, broadcast_dimensions, len(shape))
    return np.broadcast_to(x.reshape(spread), shape)


def _plain(function: Callable) -> Callable:
    return lambda *arrays, **_: function(*arrays)


# JAX could do all of these, but would compile a program for each.
_IN_NUMPY: dict[str, Callable] = {
    "add": _plain(np.add),
    "sub": _plain(np.subtract),
    "mul": _plain(np.multiply),
    "neg": _plain(np.negative),
    "max": _plain(np.maximum),
    "min": _plain(np.minimum),
    "eq": _plain(np.equal),
    "ne": _plain(np.not_equal),
    "lt": _plain(np.less),
    "le": _plain(np.less_equal),
    "gt": _plain(np.greater),
    "ge": _plain(np.greater_equal),
    "and": _plain(np.bitwise_and),
    "sqrt": _plain(np.sqrt),
    "rsqrt": _plain(lambda x: 1 / np.sqrt(x)),
    "div": _plain(lambda x, y: np.trunc(x / y) if x.dtype.kind in "iu" else x / y),
    "select_n": _plain(lambda which, *cases: np.choose(which.astype(int), cases)),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(_widened(new_dtype)),
    "broadcast_in_dim": _broadcast,
    "iota": lambda shape, dimension, **_: _broadcast(
        np.arange(shape[dimension]), shape, (dimension,)
    ),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[
        tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))
    ],
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes)),
}


def _widened(dtype: Any) -> Any:
    return np.float32 if jnp.issubdtype(dtype, jnp.floating) else dtype


def as_constant(value: Any, dtype: Any) -> Any:
    """A NumPy array; a random key, which NumPy cannot hold, stays as it is."""
    return np.asarray(value, _widened(dtype)) if isinstance(dtype, np.dtype) else value


def fold(equation: JaxprEqn, constants: Sequence[Any]) -> list[Any]:
    """The equation's outputs, given all its inputs."""
    primitive = equation.primitive
    if primitive.name in _IN_NUMPY and all(isinstance(x, np.ndarray) for x in constants):
        with np.errstate(all="ignore"):
            results = _IN_NUMPY[primitive.name](*constants, **equation.params)
    else:
        typed = [
            x.astype(atom.aval.dtype) if isinstance(x, np.ndarray) else x  # type: ignore[attr-defined]
            for x, atom in zip(constants, equation.invars, strict=True)
        ]
        results = primitive.bind(*typed, **equation.params)
    results = results if primitive.multiple_results else [results]
    return [
        as_constant(result, variable.aval.dtype)  # type: ignore[attr-defined]
        for result, variable in zip(results, equation.outvars, strict=True)
    ]
