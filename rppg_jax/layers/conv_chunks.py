"""A 3D convolution and its kernel's gradient for the CPU, a few frames at a time.

XLA's own 3D convolution is slow there, and whole-clip intermediates cost more in page faults than
in arithmetic. Every choice below follows from the shapes alone, never from a timing, so a run
repeats exactly. Each one saves multiplications or memory traffic, which helps on any processor.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Clips = Float[Array, "batch time height width channel"]
Kernel = Float[Array, "depth height width channel_in channel_out"]
# The zeros before and after each of time, height and width.
Widths = tuple[tuple[int, int], ...]

# The inputs and outputs of one chunk, in values: with its intermediates it fits a last-level cache.
CHUNK_VALUES = 1 << 20
# From this many multiplications a clip, halving them repays the longer compilation.
WINOGRAD_PRODUCTS = 400_000_000
# With fewer input channels, copying them costs more than multiplying.
FEW_CHANNELS = 8
# A matrix product with fewer columns leaves vector registers empty.
FULL_COLUMNS = 24
MOST_PIXELS_AT_ONCE = 4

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
_FROM_KERNEL = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_TO_FRAMES = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def output_size(size: Sequence[int], kernel_size: Sequence[int], widths: Widths) -> tuple[int, ...]:
    return tuple(n + sum(pad) - k + 1 for n, k, pad in zip(size, kernel_size, widths, strict=True))


def shifted_copies(
    x: Array, kernel_size: tuple[int, ...], strides: tuple[int, ...] = ()
) -> list[Array]:
    """What each element of a kernel sees, with no padding."""
    kernel_size, strides = (
        each + (1,) * (x.ndim - len(each)) for each in (tuple(kernel_size), tuple(strides))
    )
    ends = [size - count + 1 for size, count in zip(x.shape, kernel_size, strict=True)]
    return [
        jax.lax.slice(
            x, offset, list(map(operator.add, offset, ends)), strides if max(strides) > 1 else None
        )
        for offset in np.ndindex(kernel_size)
    ]


def _at_least_float32(x: Array) -> Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def _frames(x: Clips, numbers: Int[Array, "frame"], clip: Array | None = None) -> Clips:
    """These frames of each clip, or of one; zeros for those outside it. It is never copied."""
    inside = (numbers >= 0) & (numbers < x.shape[1])
    if clip is not None:
        x, numbers = jax.lax.collapse(x, 0, 2)[None], clip * x.shape[1] + numbers
    taken = _at_least_float32(jnp.take(x, numbers, axis=1, mode="clip"))
    return jnp.where(inside[None, :, None, None, None], taken, 0)


def _chunk_frames(batch: int, frames: int, values_per_frame: int, multiple: int = 1) -> int:
    """The longest chunk that is small enough, evened out over the clip."""
    clips = batch if isinstance(batch, int) else 1  # An exported batch has no size yet.
    groups = math.ceil(frames / multiple)
    most = max(CHUNK_VALUES // max(clips * values_per_frame * multiple, 1), 1)
    exact = max(count for count in range(1, most + 1) if groups % count == 0)
    return multiple * (exact if 2 * exact > most else math.ceil(groups / math.ceil(groups / most)))


def _over_chunks(step: Callable[[Array, Array], Array], start: Array, firsts: range) -> Array:
    if len(firsts) == 1:
        return step(jnp.zeros((), int), start)
    return jax.lax.fori_loop(0, len(firsts), lambda i, so_far: step(i * firsts.step, so_far), start)


def _pixels_at_once(channels: int, features: int, columns: int) -> int:
    """A narrow layer treats a few neighbouring pixels as one wider pixel."""
    wanted = MOST_PIXELS_AT_ONCE if channels < FEW_CHANNELS else math.ceil(FULL_COLUMNS / features)
    return min(wanted, MOST_PIXELS_AT_ONCE, columns)


def _spatial(x: Clips, kernel: Float[Array, "height width in out"], widths: Widths) -> Clips:
    """A 2D convolution of each frame."""
    rows, columns = output_size(x.shape[2:4], kernel.shape[:2], widths)
    channels, features = kernel.shape[2:]
    pixels = _pixels_at_once(channels, features, columns)
    shifted = [
        jnp.pad(kernel, [(0, 0), (i, pixels - 1 - i), (0, 0), (0, 0)]) for i in range(pixels)
    ]
    # XLA runs a 2D convolution on one thread, unless its output has more rows than its input.
    spare = max(x.shape[2] + 1 - rows, 0), -columns % pixels
    y = jax.lax.conv_general_dilated(
        x.reshape(-1, *x.shape[2:]),
        jnp.concatenate(shifted, axis=-1),
        window_strides=(1, pixels),
        padding=[(low, high + more) for (low, high), more in zip(widths, spare, strict=True)],
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    return y.reshape(*x.shape[:2], y.shape[1], -1, features)[:, :, :rows, :columns]


def _combined(weights: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    """`weights @ parts`, written out so that it fuses and the zeros cost nothing."""
    terms = (
        [w * part for w, part in zip(row, parts, strict=True) if w] for row in weights.tolist()
    )
    return [functools.reduce(jnp.add, row) for row in terms]


def correlate(x: Clips, kernel: Kernel, widths: Widths) -> Clips:
    """The convolution, with a stride of 1."""
    size = output_size(x.shape[1:4], kernel.shape[:3], widths)
    depth, height, width, channels, features = kernel.shape
    large = math.prod(size) * kernel.size >= WINOGRAD_PRODUCTS
    winograd = depth == 3 and channels >= FEW_CHANNELS and large
    values = math.prod(size[1:]) * ((1 if winograd else depth) * channels + features)
    length = _chunk_frames(x.shape[0], size[0], values, 4 if winograd else 1)
    kernel = _at_least_float32(kernel)

    if winograd:  # Four frames from six 2D convolutions, not twelve.
        kernels = _combined(_FROM_KERNEL, list(kernel))

        def chunk(first: Array) -> Clips:
            frames = [_frames(x, first + np.arange(t, t + length, 4)) for t in range(6)]
            pairs = zip(_combined(_FROM_FRAMES, frames), kernels, strict=True)
            products = [_spatial(part, weights, widths[1:]) for part, weights in pairs]
            y = jnp.stack(_combined(_TO_FRAMES, products), axis=2)
            return y.reshape(x.shape[0], length, *y.shape[3:])

    else:  # Each frame's neighbours are further channels.
        flat = jnp.moveaxis(kernel, 0, 2).reshape(height, width, -1, features)

        def chunk(first: Array) -> Clips:
            frames = [_frames(x, first + np.arange(t, t + length)) for t in range(depth)]
            return _spatial(jnp.concatenate(frames, axis=-1), flat, widths[1:])

    def write(first: Array, y: Clips) -> Clips:
        part = chunk(first - widths[0][0]).astype(x.dtype)
        return jax.lax.dynamic_update_slice_in_dim(y, part, first, axis=1)

    firsts = range(0, size[0], length)
    # All of it is overwritten. XLA would allocate zeros at the program's start, and not here.
    shape = (x.shape[0], len(firsts) * length, *size[1:], features)
    y = jnp.broadcast_to(x[:, :1, :1, :1, :1], shape)
    return _over_chunks(write, y, firsts)[:, : size[0]]


def _wide_window(x: Clips, corner: Sequence[int], size: Sequence[int], pixels: int) -> Clips:
    """Part of each frame, with zeros where it sticks out, in columns of `pixels` pixels each."""
    axes = zip(corner, (size[0], size[1] * pixels), x.shape[2:4], strict=True)
    edges = [(-start, start + count - whole, 0) for start, count, whole in axes]
    part = jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (0, 0, 0), *edges, (0, 0, 0)])
    return part.reshape(*x.shape[:2], *size, -1)


def kernel_gradient(x: Clips, y: Clips, clip: Int[Array, ""], widths: Widths) -> Kernel:
    """One clip's gradient of `sum(y * correlate(x, kernel))`: one matrix product a chunk."""
    depth, height, width = output_size(x.shape[1:4], y.shape[1:4], widths)
    (before, _), (above, _), (left, _) = widths
    channels, features = x.shape[-1], y.shape[-1]
    pixels = _pixels_at_once(channels, features, y.shape[3])
    # A wide pixel of `y` sees `span` pixels of `x`, which lie in `reach` wide ones.
    span = pixels + width - 1
    reach, columns = math.ceil(span / pixels), math.ceil(y.shape[3] / pixels)
    # Each offset needs a shifted copy of one side. Those for the rows go to the narrower one.
    shift_y = pixels * features < depth * span * channels
    x_rows, y_rows, rows = (1, height, x.shape[2]) if shift_y else (height, 1, y.shape[2])
    shape = (depth, x_rows, span, channels), (y_rows, pixels, features)
    length = _chunk_frames(1, y.shape[1], rows * columns * sum(map(math.prod, shape)))

    def add(first: Array, total: Array) -> Array:
        inputs = _wide_window(
            _frames(x, first - before + np.arange(length + depth - 1), clip),
            (0 if shift_y else -above, -left),
            (rows + x_rows - 1, columns + reach - 1),
            pixels,
        )
        outputs = _wide_window(
            _frames(y, first + np.arange(length), clip),
            (above - height + 1 if shift_y else 0, 0),
            (rows + y_rows - 1, columns),
            pixels,
        )
        seen = [
            copy[..., : (span - index % reach * pixels) * channels]
            for index, copy in enumerate(shifted_copies(inputs, (1, depth, x_rows, reach)))
        ]
        made = shifted_copies(outputs, (1, 1, y_rows))[::-1]
        sides = jnp.concatenate(seen, axis=-1), jnp.concatenate(made, axis=-1)
        return total + jnp.tensordot(*sides, axes=[(0, 1, 2, 3)] * 2).reshape(total.shape)

    start = _at_least_float32(jnp.zeros(shape[0] + shape[1], x.dtype))
    wide = _over_chunks(add, start, range(0, y.shape[1], length))
    total = functools.reduce(jnp.add, (wide[:, :, i : i + width, :, :, i] for i in range(pixels)))
    return jnp.moveaxis(total, 4, 1).reshape(depth, height, width, channels, -1).astype(x.dtype)
