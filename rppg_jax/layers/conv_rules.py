"""How `vmap` and derivatives treat the CPU's convolution, so that they are as quick as it is."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from rppg_jax.layers.conv_chunks import Clips, Kernel, Widths, correlate, kernel_gradient

Clip = Float[Array, "time height width channel"]
# By "x" and "kernel", for those of the two that are differentiated.
Tangents = dict[str, Array]


def _as_batch(clips: Float[Array, "*batch time height width channel"]) -> Clips:
    return clips.reshape(-1, *clips.shape[-4:])


@functools.cache
def _correlation(widths: Widths) -> Callable[[Clip, Kernel], Clip]:
    """Under `vmap`, clips that share a kernel run as one batch, and an ensemble one by one."""

    @custom_vmap
    @jax.jit
    def correlation(x: Array, kernel: Kernel) -> Array:
        y = correlate(_as_batch(x), kernel, widths)
        return y.reshape(*x.shape[:-4], *y.shape[1:])

    @correlation.def_vmap
    def rule(_: int, is_mapped: list[bool], x: Array, kernel: Array) -> tuple[Array, bool]:
        if not is_mapped[1]:
            return correlation(x, kernel), True
        if is_mapped[0]:
            return jax.lax.map(lambda pair: correlation(*pair), (x, kernel)), True
        return jax.lax.map(functools.partial(correlation, x), kernel), True

    return correlation


@functools.cache
def _kernel_gradient(widths: Widths) -> Callable[[Clip, Clip], Kernel]:
    """Under `vmap`, it takes the clips one by one, where they lie."""

    @custom_vmap
    @jax.jit
    def kernel_gradients(x: Array, dy: Array) -> Array:
        clips, slopes = _as_batch(x), _as_batch(dy)
        one = functools.partial(kernel_gradient, widths=widths)
        if jax.device_count() > 1:  # A loop would send each device's clips to all the others.
            gradients = jax.vmap(one, (0, 0, None))(clips[:, None], slopes[:, None], jnp.array(0))
        else:
            gradients = jax.lax.map(lambda i: one(clips, slopes, i), jnp.arange(clips.shape[0]))
        return gradients.reshape(*x.shape[:-4], *gradients.shape[1:])

    @kernel_gradients.def_vmap
    def rule(size: int, is_mapped: list[bool], *operands: Array) -> tuple[Array, bool]:
        pairs = zip(operands, is_mapped, strict=True)
        return kernel_gradients(
            *(x if mapped else jax.lax.broadcast(x, [size]) for x, mapped in pairs)
        ), True

    return kernel_gradients


def _input_gradient(y: Clip, kernel: Kernel, widths: Widths) -> Clip:
    sizes = zip(kernel.shape[:3], widths, strict=True)
    mirrored = tuple((k - 1 - low, k - 1 - high) for k, (low, high) in sizes)
    return _correlation(mirrored)(y, jnp.flip(kernel, (0, 1, 2)).swapaxes(3, 4))


def _linear(
    forward: Callable, transposed: Callable, reference: Callable, inputs: Tangents, like: Array
) -> Array:
    """The linear map `forward(inputs)`, whose transpose JAX is to take from `transposed`.

    `custom_vjp` would forbid forward mode. So `v = A u` is posed as the triangular system
    `(u, v - A u) = (inputs, 0)`, for which JAX takes both solvers from us. `reference` is `A` in
    plain operations, and runs only in derivatives of a higher order.
    """
    # Zeros that JAX counts as linear in the inputs, as it needs the whole right side to be.
    empty = jax.tree.leaves(inputs)[0].ravel()[:0].reshape((0,) * like.ndim)
    zeros = jnp.pad(empty, [(0, size) for size in like.shape])
    return jax.lax.custom_linear_solve(
        lambda uv: (uv[0], uv[1] - reference(uv[0])),
        (inputs, zeros),
        lambda _, uv: (uv[0], uv[1] + forward(uv[0])),
        lambda _, uv: (jax.tree.map(jnp.add, uv[0], transposed(uv[1])), uv[1]),
    )[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def chunked_convolution(x: Clip, kernel: Kernel, widths: Widths) -> Clip:
    """`correlate`, for any JAX transformation."""
    return _correlation(widths)(x, kernel)


@functools.partial(chunked_convolution.defjvp, symbolic_zeros=True)
def _derivative(widths: Widths, primals: tuple, tangents: tuple) -> tuple[Clip, Any]:
    x, kernel = primals
    named = zip(("x", "kernel"), tangents, strict=True)
    changes = {name: change for name, change in named if not isinstance(change, SymbolicZero)}

    def by_product_rule(convolve: Callable[[Clip, Kernel], Clip]) -> Callable[[Tangents], Clip]:
        terms = {"x": lambda dx: convolve(dx, kernel), "kernel": lambda dk: convolve(x, dk)}
        return lambda given: functools.reduce(jnp.add, (terms[n](d) for n, d in given.items()))

    def transposed(dy: Clip) -> Tangents:
        gradients = {
            "x": lambda: _input_gradient(dy, kernel, widths),
            "kernel": lambda: _kernel_gradient(widths)(x, dy),
        }
        return {name: gradients[name]() for name in changes}

    def native(x: Clip, kernel: Kernel) -> Clip:
        axes = ("NDHWC", "DHWIO", "NDHWC")
        return jax.lax.conv_general_dilated(x[None], kernel, (1, 1, 1), widths, None, None, axes)[0]

    y = chunked_convolution(x, kernel, widths)
    forward = by_product_rule(_correlation(widths))
    return y, _linear(forward, transposed, by_product_rule(native), changes, y)
