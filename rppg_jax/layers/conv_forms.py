"""Ways to compute one convolution, all with the same kernel and result."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Padding = Literal["SAME", "VALID"]
Features = Float[Array, "*space channel"]
Kernel = Float[Array, "*taps channel_in channel_out"]

# Enough for an efficient product, and few enough to stay in the processor's cache.
PATCHES_AT_ONCE = 2048
# From here on, XLA's own gradient for the kernel is several times slower than a loop of products.
MANY_PATCHES = 16_384
# Multiplications, from which on halving them repays the longer compilation.
MANY_PRODUCTS = 4_000_000_000

# Winograd's F(4, 3), from the points 0, 1, -1, 2, -2 and infinity (Lavin and Gray, 2016).
_FROM_FRAMES = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_FROM_TAPS = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_TO_FRAMES = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def _pad_same(x: Features, taps: tuple[int, ...]) -> Features:
    """Pad the leading axes with zeros, the odd cell at the end."""
    widths = [((size - 1) // 2, size // 2) for size in taps]
    return jnp.pad(x, widths + [(0, 0)] * (x.ndim - len(taps)))


def native(
    x: Array, kernel: Kernel, padding: Padding, groups: int = 1, strides: tuple[int, ...] = ()
) -> Array:
    """XLA's convolution. Axes of `x` before those that the kernel spans are a batch."""
    rank = kernel.ndim - 2
    axes = "DHW"[-rank:]
    y = jax.lax.conv_general_dilated(
        x.reshape(-1, *x.shape[-rank - 1 :]),
        kernel,
        window_strides=strides or (1,) * rank,
        padding=padding,
        dimension_numbers=(f"N{axes}C", f"{axes}IO", f"N{axes}C"),
        feature_group_count=groups,
    )
    return y.reshape(*x.shape[: -rank - 1], *y.shape[1:])


def time_as_channels(
    x: Features, kernel: Kernel, padding: Padding, strides: tuple[int, ...] = (1, 1, 1)
) -> Features:
    """A 3D convolution as a 2D one on each frame, with its neighbours stacked as channels."""
    taps, height, width, _, features = kernel.shape
    x = _pad_same(x, (taps,)) if padding == "SAME" else x
    stacked = jnp.concatenate(shifted_copies(x, (taps,), strides[:1]), axis=-1)
    flat = jnp.moveaxis(kernel, 0, 2).reshape(height, width, -1, features)
    return native(stacked, flat, padding, strides=strides[1:])


def shifted_copies(
    x: Features, taps: tuple[int, ...], strides: tuple[int, ...] = ()
) -> list[Features]:
    """What each tap of a kernel sees, with no padding."""
    taps, strides = (each + (1,) * (x.ndim - len(each)) for each in (tuple(taps), tuple(strides)))
    sizes = np.subtract(x.shape, taps) + 1
    return [
        jax.lax.slice(x, tap, (tap + sizes).tolist(), strides if max(strides) > 1 else None)
        for tap in itertools.product(*map(range, taps))
    ]


def _patch_products(x: Features, kernel: Kernel, padding: Padding) -> Features:
    """A 3D convolution as a loop of matrix products, each over a few frames' patches."""
    taps = kernel.shape[:3]
    x = _pad_same(x, taps) if padding == "SAME" else x
    frames = len(x) - taps[0] + 1
    most = max(PATCHES_AT_ONCE // (x.shape[1] * x.shape[2]), 1)
    step = max(count for count in range(1, most + 1) if frames % count == 0)

    @jax.checkpoint  # Else every patch would be kept for the backward pass.
    def some_frames(first: Array) -> Features:
        part = jax.lax.dynamic_slice_in_dim(x, first, step + taps[0] - 1)
        patches = jnp.concatenate(shifted_copies(part, taps), axis=-1)
        return rows @ patches.reshape(-1, rows.shape[1]).T

    # This way round, the backward pass need not transpose the patches.
    rows = kernel.reshape(-1, kernel.shape[-1]).T
    y = jax.lax.map(some_frames, jnp.arange(0, frames, step)).swapaxes(1, 2)
    return y.reshape(frames, x.shape[1] - taps[1] + 1, x.shape[2] - taps[2] + 1, -1)


def _combined(weights: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    """`weights @ parts`, written out so that it fuses and the zeros cost nothing."""
    terms = (
        [w * part for w, part in zip(row, parts, strict=True) if w] for row in weights.tolist()
    )
    return [functools.reduce(jnp.add, row) for row in terms]


def _winograd(x: Features, kernel: Kernel) -> Features:
    """Three taps in time, "same" padding: four frames from six 2D convolutions, not twelve."""
    groups = math.ceil(len(x) / 4)
    padded = jnp.pad(x, [(1, 4 * groups + 3 - len(x)), (0, 0), (0, 0), (0, 0)])
    grouped = padded.reshape(groups + 1, 4, *x.shape[1:])
    frames = [grouped[at // 4 : at // 4 + groups, at % 4] for at in range(6)]
    pairs = zip(_combined(_FROM_FRAMES, frames), _combined(_FROM_TAPS, list(kernel)), strict=True)
    products = [_with_looped_gradient(part, taps[None], "SAME") for part, taps in pairs]
    y = jnp.stack(_combined(_TO_FRAMES, products), axis=1)
    return y.reshape(-1, *y.shape[2:])[: len(x)]


def frame_by_frame(x: Features, kernel: Kernel, padding: Padding) -> Features:
    """A 3D convolution for the CPU."""
    patches = math.prod(x.shape[:3])
    if patches < MANY_PATCHES:
        return time_as_channels(x, kernel, padding)
    # Winograd's form magnifies rounding errors, which only float32 has the digits for.
    fits = len(kernel) == 3 and padding == "SAME" and x.dtype == jnp.float32
    if fits and patches * kernel.size >= MANY_PRODUCTS:
        return _winograd(x, kernel)
    return _with_looped_gradient(x, kernel, padding)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _with_looped_gradient(x: Features, kernel: Kernel, padding: Padding) -> Features:
    return time_as_channels(x, kernel, padding)


@_with_looped_gradient.defjvp
def _looped_gradient(
    padding: Padding, values: tuple[Features, Kernel], changes: tuple[Features, Kernel]
) -> tuple[Features, Features]:
    (x, kernel), (x_change, kernel_change) = values, changes
    by_input = time_as_channels(x_change, kernel, padding)
    by_kernel = _patch_products(x, kernel_change, padding)
    return _with_looped_gradient(x, kernel, padding), by_input + by_kernel


def shifted_sum(x: Features, kernel: Kernel) -> Features:
    """A depthwise convolution with "same" padding, as the sum of a shifted copy for each tap."""
    taps = kernel.shape[:-2]
    weights = kernel.reshape(math.prod(taps), -1).astype(jnp.float32)
    copies = shifted_copies(_pad_same(x, taps), taps)
    products = (copy * weight for copy, weight in zip(copies, weights, strict=True))
    return functools.reduce(jnp.add, products).astype(x.dtype)
