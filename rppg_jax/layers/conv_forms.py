"""Ways to compute one convolution, all with the same kernel and result."""

import functools
import itertools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers.conv_chunks import Widths, shifted_copies
from rppg_jax.layers.conv_rules import chunked_convolution

Padding = Literal["SAME", "VALID"]
Features = Float[Array, "*space channel"]
Kernel = Float[Array, "*kernel_size channel_in channel_out"]

# A convolution over fewer positions is left to XLA, which compiles it sooner.
FEW_PATCHES = 512
# Up to these sizes, a matrix product with zeros in it is quicker than XLA's convolution.
TINY_FRAME_PIXELS, DENSE_MATRIX_VALUES = 64, 1 << 18


def padding_widths(kernel_size: tuple[int, ...], padding: Padding | tuple[int, ...]) -> Widths:
    """The zeros before and after each axis. With "SAME", an odd one goes to the end."""
    if isinstance(padding, str):
        return tuple(((k - 1) // 2, k // 2) if padding == "SAME" else (0, 0) for k in kernel_size)
    return tuple((zeros, zeros) for zeros, _ in zip(padding, kernel_size, strict=True))


def _pad_same(x: Features, kernel_size: tuple[int, ...]) -> Features:
    return jnp.pad(x, padding_widths(kernel_size, "SAME") + ((0, 0),) * (x.ndim - len(kernel_size)))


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
    depth, height, width, _, features = kernel.shape
    x = _pad_same(x, (depth,)) if padding == "SAME" else x
    stacked = jnp.concatenate(shifted_copies(x, (depth,), strides[:1]), axis=-1)
    flat = jnp.moveaxis(kernel, 0, 2).reshape(height, width, -1, features)
    return native(stacked, flat, padding, strides=strides[1:])


def dense(x: Features, kernel: Kernel, widths: Widths) -> Features:
    """A 3D convolution as one matrix product, from all pixels of a few frames to all of one."""

    def meets(axis: int) -> Float[np.ndarray, "input output offset"]:
        size, span, (before, after) = x.shape[axis], kernel.shape[axis], widths[axis]
        source, target, offset = np.ogrid[:size, : size + before + after - span + 1, :span]
        return (source == target + offset - before).astype(x.dtype)

    matrix = jnp.einsum("hik,wjl,tklcf->thwcijf", meets(1), meets(2), kernel)
    frames = jnp.pad(x.reshape(len(x), -1), (widths[0], (0, 0)))
    stacked = jnp.concatenate(shifted_copies(frames, kernel.shape[:1]), axis=-1)
    return (stacked @ matrix.reshape(stacked.shape[1], -1)).reshape(-1, *matrix.shape[4:])


def _strides_as_channels(x: Array, strides: tuple[int, ...], size: tuple[int, ...]) -> Array:
    """Cut or pad the three leading axes to `size` blocks of `strides`; a block becomes channels."""
    ends = [(0, n * step - has, 0) for n, step, has in zip(size, strides, x.shape, strict=False)]
    x = jax.lax.pad(x, jnp.zeros((), x.dtype), ends + [(0, 0, 0)] * (x.ndim - 3))
    blocks = x.reshape(*itertools.chain(*zip(size, strides, strict=True)), *x.shape[3:])
    return blocks.transpose(0, 2, 4, 1, 3, *range(5, blocks.ndim)).reshape(*size, -1, *x.shape[4:])


def frame_by_frame(
    x: Features,
    kernel: Kernel,
    padding: Padding | tuple[int, ...],
    strides: tuple[int, ...] = (1, 1, 1),
) -> Features:
    """A 3D convolution for the CPU."""
    kernel_size = kernel.shape[:3]
    widths = padding_widths(kernel_size, padding)
    pixels = x.shape[1] * x.shape[2]
    values = pixels**2 * kernel.size // math.prod(kernel_size[1:])
    if max(strides) == 1 and pixels <= TINY_FRAME_PIXELS and values <= DENSE_MATRIX_VALUES:
        return dense(x, kernel, widths)
    mesh = jax.sharding.get_abstract_mesh()
    # Under `shard_map` or an explicit mesh, types carry a sharding, which the primitive ignores.
    if math.prod(x.shape[:3]) < FEW_PATCHES or mesh.manual_axes or mesh.explicit_axes:
        if padding == "SAME" and max(strides) == 1:
            return time_as_channels(x, kernel, "SAME")
        return time_as_channels(jnp.pad(x, (*widths, (0, 0))), kernel, "VALID", strides)
    if max(strides) > 1:
        # Along a strided axis, both the clip and the kernel are folded, which leaves a stride of 1.
        axes = list(zip(widths, strides, strict=True))
        x = jnp.pad(x, [*(pad if step > 1 else (0, 0) for pad, step in axes), (0, 0)])
        widths = tuple((0, 0) if step > 1 else pad for pad, step in axes)
        new_kernel_size = -(np.negative(kernel_size) // strides)
        size = np.subtract(x.shape[:3], kernel_size) // strides + new_kernel_size
        x = _strides_as_channels(x, strides, tuple(size.tolist()))
        kernel = _strides_as_channels(kernel, strides, tuple(new_kernel_size.tolist()))
    return chunked_convolution(x, kernel, widths)


def shifted_sum(x: Features, kernel: Kernel) -> Features:
    """A depthwise convolution with "same" padding, as the sum of shifted copies."""
    kernel_size = kernel.shape[:-2]
    weights = kernel.reshape(math.prod(kernel_size), -1).astype(jnp.float32)
    copies = shifted_copies(_pad_same(x, kernel_size), kernel_size)
    products = (copy * weight for copy, weight in zip(copies, weights, strict=True))
    return functools.reduce(jnp.add, products).astype(x.dtype)
