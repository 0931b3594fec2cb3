"""Convolution over one clip, in whichever form the platform runs fastest."""

import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.channels import each_pixel, is_large_on_cpu
from rppg_jax.layers.conv_forms import (
    Features,
    Kernel,
    Padding,
    frame_by_frame,
    native,
    padding_widths,
    shifted_sum,
)
from rppg_jax.layers.initializers import lecun_normal
from rppg_jax.layers.platform import on_cpu

Initializer = Callable[..., Array]
LECUN_NORMAL: Initializer = lecun_normal


def full_precision() -> AbstractContextManager:
    """For a layer that sees raw pixels: a GPU or TPU would round the pulse out of them."""
    return jax.default_matmul_precision("highest")


def convolve(
    x: Features,
    kernel: Kernel,
    padding: Padding | tuple[int, ...] = "SAME",
    depthwise: bool = False,
    strides: tuple[int, ...] = (),
) -> Features:
    """Cross-correlate, as `Conv` does. XLA's 3D convolutions are slow on CPU, so it avoids them."""
    if padding == "SAME":  # Along an axis of one cell, all but the kernel's centre meets zeros.
        axes = zip(x.shape[1 - kernel.ndim : -1], kernel.shape, strict=False)
        used = (slice((k - 1) // 2, (k + 1) // 2) if n == 1 else slice(k) for n, k in axes)
        kernel = kernel[tuple(used)]
    kernel, kernel_size = kernel.astype(x.dtype), kernel.shape[:-2]
    clip_on_cpu = on_cpu() and x.ndim == 4 and len(kernel_size) > 1
    strided = max(strides, default=1) > 1
    if clip_on_cpu and not depthwise and (strided or max(kernel_size) > 1):
        flat = 3 - len(kernel_size)  # A 2D convolution is a 3D one one frame deep.
        zeros = padding if isinstance(padding, str) else (0,) * flat + tuple(padding)
        steps = (1,) * flat + (tuple(strides) or (1,) * len(kernel_size))
        return frame_by_frame(x, kernel.reshape((1,) * flat + kernel.shape), zeros, steps)
    if (strided or not isinstance(padding, str)) and padding != "VALID":
        widths = ((0, 0),) * (x.ndim - 1 - len(kernel_size)) + padding_widths(kernel_size, padding)
        x, padding = jnp.pad(x, (*widths, (0, 0))), "VALID"
    assert isinstance(padding, str)
    if strided:
        return native(x, kernel, padding, x.shape[-1] if depthwise else 1, strides)
    if math.prod(kernel_size) == 1 and not depthwise:
        return x @ kernel.reshape(kernel.shape[-2:])
    if clip_on_cpu and padding == "SAME":
        return shifted_sum(x, kernel if kernel.ndim == 5 else kernel[None])
    return native(x, kernel, padding, groups=x.shape[-1] if depthwise else 1)


class Conv(nn.Module):
    """A convolution over the last `len(kernel_size)` axes before the channels.

    `padding` is "SAME", "VALID", or as in PyTorch the zeros at both ends of each axis. "SAME" pads
    alike at every stride: for odd `kernel_size` it is PyTorch's `padding=kernel_size // 2`.
    """

    features: int
    kernel_size: tuple[int, ...]
    padding: Padding | tuple[int, ...] = "SAME"
    use_bias: bool = True
    depthwise: bool = False
    # Applied to the kernel before each use.
    fold: Callable[[Kernel], Kernel] | None = None
    kernel_init: Initializer = LECUN_NORMAL
    # One for each axis of the kernel; by default all are 1.
    strides: tuple[int, ...] = ()

    @nn.compact
    def __call__(self, x: Features) -> Float[Array, "*new_space features"]:
        shape = (*self.kernel_size, 1 if self.depthwise else x.shape[-1], self.features)
        kernel = self.param("kernel", self.kernel_init, shape)
        kernel = self.fold(kernel) if self.fold else kernel
        y = convolve(x, kernel, self.padding, self.depthwise, self.strides)
        return _add_bias(self, y) if self.use_bias else y


class PatchConv(nn.Module):
    """A convolution whose stride is its size: one matrix product over the patches."""

    features: int
    kernel_size: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Features) -> Float[Array, "*patches features"]:
        shape = (*self.kernel_size, x.shape[-1], self.features)
        kernel = self.param("kernel", LECUN_NORMAL, shape)
        rank = len(self.kernel_size)
        patches = split_into_patches(x, self.kernel_size)
        patches = patches.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2), 2 * rank)
        flat = patches.reshape(*patches.shape[:rank], -1)
        return _add_bias(self, flat @ kernel.reshape(-1, self.features).astype(x.dtype))


def split_into_patches(x: Features, size: tuple[int, ...]) -> Array:
    """Split each leading axis in two, (patch, within the patch), dropping what is left over."""
    counts = [length // step for length, step in zip(x.shape, size, strict=False)]
    whole = x[tuple(slice(count * step) for count, step in zip(counts, size, strict=True))]
    return whole.reshape(*itertools.chain(*zip(counts, size, strict=True)), x.shape[-1])


def _add_bias(layer: nn.Module, y: Features) -> Features:
    bias = layer.param("bias", nn.initializers.zeros, y.shape[-1:]).astype(y.dtype)
    return y + (each_pixel(bias, y) if is_large_on_cpu(y) else bias)
