"""The CPU's convolution as a JAX primitive, so that its derivatives are as quick as it is.

The sum of `y * correlate(x, kernel)` is linear in each of `x`, `kernel` and `y`. Given any two, the
primitive returns its gradient for the third: the convolution itself, or one of its two transposes.
So derivatives of any order, forward or reverse, are the same primitive again.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from rppg_jax.layers.conv_chunks import (
    Clips,
    Kernel,
    Widths,
    correlate,
    kernel_gradient,
    output_size,
)

ROLES = ("x", "kernel", "y")

_product = Primitive("chunked_convolution")


def chunked_convolution(x: Clips, kernel: Kernel, widths: Widths) -> Clips:
    """`correlate`, for any JAX transformation."""
    return _bind({"x": x, "kernel": kernel}, widths)


def _given(wanted: str) -> list[str]:
    return [role for role in ROLES if role != wanted]


def _bind(known: dict[str, Array], widths: Widths) -> Array:
    (wanted,) = set(ROLES) - known.keys()
    return _product.bind(*(known[role] for role in _given(wanted)), wanted=wanted, widths=widths)


def _mirrored(widths: Widths, kernel_size: tuple[int, ...]) -> Widths:
    return tuple(
        (k - 1 - low, k - 1 - high) for k, (low, high) in zip(kernel_size, widths, strict=True)
    )


def _compute(first: Array, second: Array, *, wanted: str, widths: Widths) -> Array:
    if wanted == "y":
        return correlate(first, second, widths)
    if wanted == "kernel":
        return kernel_gradient(first, second, widths)
    flipped = jnp.flip(first, (0, 1, 2)).swapaxes(3, 4)
    return correlate(second, flipped, _mirrored(widths, first.shape[:3]))


def _result_type(first: Any, second: Any, *, wanted: str, widths: Widths) -> Any:
    a, b = first.shape, second.shape
    if wanted == "y":
        shape = (a[0], *output_size(a[1:4], b[:3], widths), b[4])
    elif wanted == "kernel":
        shape = (*output_size(a[1:4], b[1:4], widths), a[4], b[4])
    else:
        shape = (b[0], *output_size(b[1:4], a[:3], _mirrored(widths, a[:3])), a[3])
    return (second if wanted == "x" else first).update(shape=shape, weak_type=False)


def _transposed(index: int, cotangent: Array, *operands: Any, wanted: str, widths: Widths) -> Array:
    other = 1 - index
    return _bind({wanted: cotangent, _given(wanted)[other]: operands[other]}, widths)


def _batched(
    operands: tuple[Array, Array], axes: tuple[int | None, ...], *, wanted: str, widths: Widths
) -> tuple[Array, int]:
    given = dict(zip(_given(wanted), operands, strict=True))
    mapped = {
        role: jnp.moveaxis(given[role], axis, 0)
        for role, axis in zip(given, axes, strict=True)
        if axis is not None
    }
    if wanted == "kernel" or "kernel" in mapped:  # An ensemble, or a gradient for each example.
        return jax.lax.map(lambda each: _bind(given | each, widths), mapped), 0
    ((role, clips),) = mapped.items()
    result = _bind(given | {role: jax.lax.collapse(clips, 0, 2)}, widths)
    return result.reshape(*clips.shape[:2], *result.shape[1:]), 0


_product.def_impl(jax.jit(_compute, static_argnames=("wanted", "widths")))
_product.def_abstract_eval(_result_type)
mlir.register_lowering(_product, mlir.lower_fun(_compute, multiple_results=False))
ad.defbilinear(_product, functools.partial(_transposed, 0), functools.partial(_transposed, 1))
batching.primitive_batchers[_product] = _batched
