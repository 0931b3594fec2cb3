"""Mamba (Gu and Dao, 2023) in plain JAX. Time and memory grow linearly with the length."""

import math
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.layers.causal import CAUSAL_KERNEL_SIZE, causal_conv
from rppg_jax.layers.conv import LECUN_NORMAL, Initializer
from rppg_jax.layers.platform import on_accelerator

Series = Float[Array, "length channel"]
Hidden = Float[Array, "state channel"]

# The steps that run one after another. A block's chunks run side by side.
CHUNK_STEPS = 128
# The backward pass computes the states again, and holds those of one block at a time.
BLOCK_CHUNKS = 32


def _then(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two steps `h -> decay * h + added` as one."""
    return first[0] * second[0], second[0] * first[1] + second[1]


def selective_scan(
    u: Series,
    dt: Series,
    a: Float[Array, "channel state"],
    b: Float[Array, "length state"],
    c: Float[Array, "length state"],
    chunk_steps: int = CHUNK_STEPS,
    block_chunks: int = BLOCK_CHUNKS,
) -> Series:
    """Run Mamba's selective scan, in chunks.

    It computes `h = exp(a * dt) * h + dt * u * b` from a zero state, and `y = h @ c`.

    On a CPU, all chunks of a block first run in parallel from zero, which gives each one's
    contribution to the state. That determines each chunk's true initial state, and they all run
    again. An accelerator launches kernels for each iteration of a loop, so there a block is one
    associative scan. Nothing is divided by a decay, so any `a <= 0` is safe.
    """
    length, rates, associative = len(u), a.T, on_accelerator()
    blocks = math.ceil(length / (chunk_steps * block_chunks))
    chunks = 1 if associative else math.ceil(length / (blocks * chunk_steps))
    steps = math.ceil(length / (blocks * chunks))

    def cut(x: Array) -> Float[Array, "block step chunk feature"]:
        x = jnp.pad(x, ((0, blocks * chunks * steps - length), (0, 0)))
        return x.reshape(blocks, chunks, steps, -1).swapaxes(1, 2)

    def decay_and_input(drive: Array, dt: Array, b: Array) -> tuple[Array, Array]:
        return jnp.exp(rates * dt[..., None, :]), drive[..., None, :] * b[..., None]

    @jax.checkpoint  # Keeps the state alone, not every product that it is made of.
    def step(h: Float[Array, "chunk state channel"], now: tuple) -> tuple[Array, Array]:
        decay, added = decay_and_input(*now[:3])
        h = decay * h + added
        return h, (h * now[3][..., None]).sum(axis=1)

    def skip_chunk(h: Hidden, chunk: tuple[Hidden, Hidden]) -> tuple[Hidden, Hidden]:
        decay, added = chunk
        return decay * h + added, h

    @jax.checkpoint
    def block(h: Hidden, series: tuple) -> tuple[Hidden, Array]:
        if associative:
            decays, added = jax.lax.associative_scan(_then, decay_and_input(*series[:3]))
            states = decays * h + added
            return states[-1, 0], (states * series[3][..., None]).sum(axis=2)
        starts = h[None]
        if chunks > 1:
            added, _ = jax.lax.scan(step, jnp.zeros((chunks, *h.shape), h.dtype), series)
            decays = jnp.exp(rates * series[1].sum(axis=0)[:, None])
            _, starts = jax.lax.scan(skip_chunk, h, (decays, added))
        ends, y = jax.lax.scan(step, starts, series)
        return ends[-1], y

    _, y = jax.lax.scan(block, jnp.zeros_like(rates), tuple(map(cut, (dt * u, dt, b, c))))
    return y.swapaxes(1, 2).reshape(-1, u.shape[1])[:length]


def _spread_steps(key: PRNGKeyArray, shape: Sequence[int], dtype: type = jnp.float32) -> Array:
    """Biases whose softplus lies between 0.001 and 0.1, evenly on a log scale."""
    dt = jnp.exp(jax.random.uniform(key, shape, dtype, math.log(1e-3), math.log(1e-1)))
    return jnp.log(jnp.expm1(dt))


def _counting(key: PRNGKeyArray, shape: Sequence[int]) -> Array:
    return jnp.broadcast_to(jnp.log(jnp.arange(1.0, shape[1] + 1)), shape)


class _Direction(nn.Module):
    states: int
    rank: int
    kernel_init: Initializer
    dt_bias_init: Initializer

    @nn.compact
    def __call__(self, u: Series) -> Series:
        width = u.shape[1]
        kernel = self.param("conv_taps", LECUN_NORMAL, (CAUSAL_KERNEL_SIZE, width))
        bias = self.param("conv_bias", nn.initializers.zeros, (width,))
        u = nn.silu(causal_conv(jnp.pad(u, ((CAUSAL_KERNEL_SIZE - 1, 0), (0, 0))), kernel, bias))
        x_proj = nn.Dense(
            self.rank + 2 * self.states, use_bias=False, kernel_init=self.kernel_init, name="x_proj"
        )
        dt_proj = nn.Dense(
            width, kernel_init=self.kernel_init, bias_init=self.dt_bias_init, name="dt_proj"
        )
        low_rank, b, c = jnp.split(x_proj(u), [self.rank, self.rank + self.states], axis=1)
        a = -jnp.exp(self.param("log_decay", _counting, (width, self.states)))
        y = selective_scan(u, nn.softplus(dt_proj(low_rank)), a, b, c)
        return y + self.param("skip", nn.initializers.ones, (width,)) * u


class Mamba(nn.Module):
    """A Mamba layer over `(length, channel)`, with no norm or residual. The scan is in float32.

    Attributes:
        states: The size of each channel's state, `d_state` in `mamba_ssm`.
        expand: The expansion factor of the inner width.
        bidirectional: Add a second scan, with weights of its own, from the end to the start.
        kernel_init: The initialiser of the four projections.
        dt_bias_init: The initialiser of the step size's bias, before its softplus.
    """

    states: int = 16
    expand: int = 2
    bidirectional: bool = False
    kernel_init: Initializer = LECUN_NORMAL
    dt_bias_init: Initializer = _spread_steps

    @nn.compact
    def __call__(self, x: Series) -> Series:
        width = x.shape[1]

        def project(features: int, name: str) -> nn.Dense:
            return nn.Dense(features, False, x.dtype, kernel_init=self.kernel_init, name=name)

        u, gate = jnp.split(project(2 * self.expand * width, "in_proj")(x), 2, axis=1)
        u = u.astype(jnp.float32)
        settings = self.states, math.ceil(width / 16), self.kernel_init, self.dt_bias_init
        y = _Direction(*settings, name="forward")(u)
        if self.bidirectional:
            y += _Direction(*settings, name="backward")(u[::-1])[::-1]
        return project(width, "out_proj")(y.astype(x.dtype) * nn.silu(gate))
