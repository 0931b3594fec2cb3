"""Layers that see only the past, and carry it as a state.

Each has `init_state()`, and takes `(state, x, interval_s)` to `(state, y)` for any number of
frames. So a whole clip and a single frame run the same code.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rppg_jax.layers.conv import LECUN_NORMAL

State = dict[str, Array]
Interval = Float[ArrayLike, ""]

# To the four digits that FacePhys was trained with.
LN_2 = 0.6931
# ComplexSsm counts time in frames at this rate.
REFERENCE_FPS = 30.0
CAUSAL_KERNEL_SIZE = 4
EPSILON = 1e-5
zeros, ones = nn.initializers.zeros, nn.initializers.ones


def causal_conv(
    x: Float[Array, "past_and_time channel"],
    kernel: Float[Array, "size channel"],
    bias: Float[Array, "channel"],
) -> Float[Array, "time channel"]:
    """A depthwise convolution over time. `x` starts with the `size - 1` steps before the first."""
    length = len(x) - len(kernel) + 1
    return sum((x[lag : lag + length] * kernel[lag] for lag in range(len(kernel))), bias[None])


class RunningNorm(nn.Module):
    """Causal temporal normalisation (Wang et al., 2024).

    It subtracts each value's moving mean and divides by its moving standard deviation. The
    half-lives and the initial mean and variance are learned.
    """

    frame_shape: tuple[int, ...]

    def setup(self) -> None:
        channels = self.frame_shape[-1:]
        self.log_half_life_s = self.param("log_half_life_s", zeros, channels)
        self.scale = self.param("scale", ones, channels)
        self.bias = self.param("bias", zeros, channels)
        self.first_mean = self.param("first_mean", zeros, self.frame_shape)
        self.first_log_variance = self.param(
            "first_log_variance", nn.initializers.constant(-3.0), self.frame_shape
        )

    def init_state(self) -> State:
        """Return the state before the first frame."""
        return {"mean": jnp.asarray(self.first_mean), "variance": jnp.exp(self.first_log_variance)}

    def __call__(
        self, state: State, x: Float[Array, "time *frame"], interval_s: Interval
    ) -> tuple[State, Float[Array, "time *frame"]]:
        # Past 1, after a long gap between frames, the variance would turn negative.
        share = jnp.minimum(LN_2 * interval_s / jnp.exp(self.log_half_life_s), 1)

        def advance(state: State, frame: Array) -> tuple[State, Array]:
            mean = state["mean"] + share * (frame - state["mean"])
            variance = state["variance"] + share * ((frame - mean) ** 2 - state["variance"])
            normal = (frame - mean) * jax.lax.rsqrt(variance + EPSILON)
            return {"mean": mean, "variance": variance}, normal * self.scale + self.bias

        return jax.lax.scan(advance, state, x.astype(jnp.float32))


class ComplexSsm(nn.Module):
    """FacePhys's state space layer: Mamba-2 with a complex decay, so that each head oscillates.

    It computes in float32.
    """

    features: int
    states: int
    head_size: int

    def setup(self) -> None:
        inner = 2 * self.features
        heads, mixed = inner // self.head_size, inner + 2 * self.states
        self.in_proj = nn.Dense(2 * inner + mixed + heads, use_bias=False, kernel_init=LECUN_NORMAL)
        self.conv_kernel = self.param("conv_taps", LECUN_NORMAL, (CAUSAL_KERNEL_SIZE, mixed))
        self.conv_bias = self.param("conv_bias", zeros, (mixed,))
        self.log_decay = self.param("log_decay", zeros, (heads,))
        # In radians a frame: the band of the pulse is about 0.15 to 0.6.
        self.frequency = self.param("frequency", nn.initializers.uniform(0.6), (heads,))
        self.dt_bias = self.param("dt_bias", zeros, (heads,))
        self.skip = self.param("skip", ones, (heads,))
        self.norm = nn.RMSNorm(EPSILON)
        self.out_proj = nn.Dense(self.features, use_bias=False, kernel_init=LECUN_NORMAL)
        hidden = (heads, self.head_size, self.states)
        self.first_history = self.param("first_history", zeros, (CAUSAL_KERNEL_SIZE - 1, mixed))
        self.first_real = self.param("first_real", zeros, hidden)
        self.first_imag = self.param("first_imag", zeros, hidden)

    def init_state(self) -> State:
        """Return the state before the first frame."""
        first = {"history": self.first_history, "real": self.first_real, "imag": self.first_imag}
        return jax.tree.map(jnp.asarray, first)

    def __call__(
        self, state: State, x: Float[Array, "time features"], interval_s: Interval
    ) -> tuple[State, Float[Array, "time features"]]:
        inner = 2 * self.features
        ends = [2 * inner, 3 * inner + 2 * self.states]
        gate, mixed, log_dt = jnp.split(self.in_proj(x.astype(jnp.float32)), ends, axis=1)
        history = jnp.concatenate([state["history"], mixed])
        mixed = nn.relu6(causal_conv(history, self.conv_kernel, self.conv_bias))
        u, b, c = jnp.split(mixed, [inner, inner + self.states], axis=1)
        u = u.reshape(len(x), -1, self.head_size)
        dt = jnp.exp(jnp.minimum(log_dt + self.dt_bias, jnp.log(6.0))) * REFERENCE_FPS * interval_s
        decay, angle = jnp.exp(-jnp.exp(self.log_decay) * dt), self.frequency * dt

        def advance(hidden: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
            (real, imag), (cos, sin, drive, b, c) = hidden, now
            real, imag = cos * real - sin * imag + drive[..., None] * b, sin * real + cos * imag
            return (real, imag), (real @ c, imag @ c)

        turns = ((decay * turn(angle))[..., None, None] for turn in (jnp.cos, jnp.sin))
        (real, imag), (y_real, y_imag) = jax.lax.scan(
            advance, (state["real"], state["imag"]), (*turns, dt[..., None] * u, b, c)
        )
        y = jnp.concatenate([y_real + self.skip[:, None] * u, y_imag], axis=2).reshape(len(x), -1)
        state = {"history": history[len(x) :], "real": real, "imag": imag}
        return state, self.out_proj(self.norm(y * nn.relu6(gate)))
