"""Convolution over one clip, in whichever form the platform runs fastest."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Padding = Literal["SAME", "VALID"]
Features = Float[Array, "*space channel"]
Kernel = Float[Array, "*taps channel_in channel_out"]

_platform: ContextVar[str | None] = ContextVar("platform", default=None)


@contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Give code traced in this block the convolutions that suit `platform`, such as "tpu"."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def _pad_same(x: Features, taps: tuple[int, ...]) -> Features:
    """Pad the leading axes with zeros, the odd cell at the end."""
    widths = [((size - 1) // 2, size // 2) for size in taps]
    return jnp.pad(x, widths + [(0, 0)] * (x.ndim - len(taps)))


def _native(x: Array, kernel: Kernel, padding: Padding, groups: int = 1) -> Array:
    """XLA's convolution. Axes of `x` before those that the kernel spans are a batch."""
    rank = kernel.ndim - 2
    axes = "DHW"[-rank:]
    y = jax.lax.conv_general_dilated(
        x.reshape(-1, *x.shape[-rank - 1 :]),
        kernel,
        window_strides=(1,) * rank,
        padding=padding,
        dimension_numbers=(f"N{axes}C", f"{axes}IO", f"N{axes}C"),
        feature_group_count=groups,
    )
    return y.reshape(*x.shape[: -rank - 1], *y.shape[1:])


def _time_as_channels(x: Features, kernel: Kernel) -> Features:
    """A 3D convolution as a 2D one on each frame, with its neighbours stacked as channels."""
    taps, height, width, _, features = kernel.shape
    padded = _pad_same(x, (taps,))
    stacked = jnp.concatenate([padded[tap : tap + len(x)] for tap in range(taps)], axis=-1)
    return _native(stacked, jnp.moveaxis(kernel, 0, 2).reshape(height, width, -1, features), "SAME")


def _shifted_sum(x: Features, kernel: Kernel) -> Features:
    """A depthwise convolution as the sum of a shifted copy for each tap."""
    taps = kernel.shape[:-2]
    padded = _pad_same(x, taps)
    total = jnp.zeros(x.shape, jnp.float32)
    for tap in itertools.product(*map(range, taps)):
        window = tuple(slice(at, at + size) for at, size in zip(tap, x.shape, strict=False))
        total += padded[window] * kernel[(*tap, 0)].astype(jnp.float32)
    return total.astype(x.dtype)


def convolve(
    x: Features, kernel: Kernel, padding: Padding = "SAME", depthwise: bool = False
) -> Features:
    """Cross-correlate at stride 1. XLA's 3D convolutions are slow on CPU, so it avoids them."""
    kernel = kernel.astype(x.dtype)
    on_cpu = (_platform.get() or jax.default_backend()) == "cpu"
    if math.prod(kernel.shape[:-2]) == 1 and not depthwise:
        return x @ kernel.reshape(kernel.shape[-2:])
    if on_cpu and kernel.ndim == 5 and padding == "SAME":
        return _shifted_sum(x, kernel) if depthwise else _time_as_channels(x, kernel)
    return _native(x, kernel, padding, groups=x.shape[-1] if depthwise else 1)


class Conv(nn.Module):
    """A convolution over the last `len(taps)` axes before the channels."""

    features: int
    taps: tuple[int, ...]
    padding: Padding = "SAME"
    use_bias: bool = True
    depthwise: bool = False
    # Applied to the kernel before each use.
    fold: Callable[[Kernel], Kernel] | None = None

    @nn.compact
    def __call__(self, x: Features) -> Float[Array, "*new_space features"]:
        shape = (*self.taps, 1 if self.depthwise else x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        y = convolve(x, self.fold(kernel) if self.fold else kernel, self.padding, self.depthwise)
        return _add_bias(self, y) if self.use_bias else y


class PatchConv(nn.Module):
    """A convolution whose stride is its size: one matrix product over the patches."""

    features: int
    taps: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Features) -> Float[Array, "*patches features"]:
        shape = (*self.taps, x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        rank = len(self.taps)
        patches = split_into_patches(x, self.taps)
        patches = patches.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2), 2 * rank)
        flat = patches.reshape(*patches.shape[:rank], -1)
        return _add_bias(self, flat @ kernel.reshape(-1, self.features).astype(x.dtype))


def split_into_patches(x: Features, size: tuple[int, ...]) -> Array:
    """Split each leading axis in two, (patch, within the patch), dropping what is left over."""
    counts = [length // step for length, step in zip(x.shape, size, strict=False)]
    whole = x[tuple(slice(count * step) for count, step in zip(counts, size, strict=True))]
    return whole.reshape(*itertools.chain(*zip(counts, size, strict=True)), x.shape[-1])


def _add_bias(layer: nn.Module, y: Features) -> Features:
    return y + layer.param("bias", nn.initializers.zeros, y.shape[-1:]).astype(y.dtype)
