"""RhythmMamba (Zou et al., 2025): space is averaged away early, and Mamba runs over time."""

import dataclasses
import functools
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax import layers
from rppg_jax.layers import Conv, ConvBlock, Seed
from rppg_jax.models import Baseline, ModelSpec, require_multiple, toolbox_form

Series = Float[Array, "time channel"]

RUNS = 4
SMALL = nn.initializers.normal(0.02)
# The authors' repository is built on rPPG-Toolbox, and crops as it does.
TOOLBOX = toolbox_form(
    "standardized",
    "wave",
    loss="rhythmmamba",
    optimizer="adamw",
    learning_rate=3e-4,
    batch_size=16,
    augmentation="rhythmmamba",
)


class Block(nn.Module):
    states: int
    drop_path: float
    train: bool

    @nn.compact
    def __call__(self, x: Series, seed: Seed | None) -> Series:
        norm = functools.partial(layers.layer_norm, epsilon=layers.TORCH_EPSILON)
        kept = layers.dropout(jnp.ones(2, x.dtype), self.drop_path, seed)
        x += kept[0] * norm(self.from_each_quarter(norm(x, "norm_in")), "norm_out")
        return x + kept[1] * self.in_frequency(norm(x, "feed_forward_norm"))

    @nn.nowrap
    def from_each_quarter(self, x: Series) -> Series:
        """The mean of Mamba's runs that cover each step. Leftover steps take the first alone."""
        quarter, step = len(x) // RUNS, np.arange(len(x))
        starts = [run * quarter for run in range(RUNS)]
        covers = np.array([(step >= start) & (step < RUNS * quarter) for start in starts])
        covers[0] = True
        shares = (covers / covers.sum(axis=0))[..., None].astype(x.dtype)
        shared = nn.vmap(layers.Mamba, {"params": None}, {"params": False})
        mamba = shared(
            self.states, kernel_init=SMALL, dt_bias_init=nn.initializers.zeros, name="mamba"
        )
        runs = mamba(jnp.stack([jnp.roll(x, -start, axis=0) for start in starts]))
        in_place = [jnp.roll(run, start, axis=0) for run, start in zip(runs, starts, strict=True)]
        return (jnp.stack(in_place) * shares).sum(axis=0)

    @nn.nowrap
    def in_frequency(self, x: Series) -> Series:
        """The published gains are matrices, of which only the diagonals are ever used."""
        width = x.shape[1]
        y = ConvBlock(2 * width, (1,), self.train, use_bias=False, name="expand")(x)
        gain, bias = (
            jax.lax.complex(*(self.param(f"{name}_{p}", SMALL, (2 * width,)) for p in ("re", "im")))
            for name in ("gain", "bias")
        )
        spectrum = jnp.fft.fft(y.astype(jnp.float32), axis=0, norm="ortho") * gain + bias
        spectrum = jax.lax.complex(nn.relu(spectrum.real), nn.relu(spectrum.imag))
        y = jnp.fft.ifft(spectrum, axis=0, norm="ortho").real.astype(x.dtype)
        return ConvBlock(width, (1,), self.train, None, use_bias=False, name="reduce")(y)


class RhythmMamba(Baseline):
    """RhythmMamba (Zou et al., 2025): early spatial pooling, then Mamba over time.

    It follows its authors' implementation.
    """

    FORMS: ClassVar = {"toolbox": dataclasses.replace(TOOLBOX, unit_windows=True)}

    frames: int = 160
    size: int = 128
    fps: float = 30.0
    width: int = 96
    depth: int = 24
    states: int = 48
    # The chance of skipping a branch in training rises with depth toward this.
    drop_path: float = 0.1

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, depth=self.depth, states=self.states)
        require_multiple(2, frames=self.frames)
        require_multiple(8, size=self.size, width=self.width)
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        features, seed = (self.width // 8, self.width // 4), self.dropout_seed(train)
        stem = self.block(layers.FusionStem)(
            features, (7, 7), train, False, second_pool=True, dtype=self.dtype, name="stem"
        )
        tubes = ConvBlock(
            self.width, (2, 5, 5), train, None, padding=(0, 2, 2), strides=(2, 1, 1), name="tubes"
        )
        x = tubes(stem(self.preprocessed(clip))).astype(jnp.float32)
        # The sigmoid over its sum, in a form that cannot divide zero by zero.
        mask = nn.softmax(nn.log_sigmoid(x), axis=(1, 2)) / 2
        x = (x * mask).sum(axis=(1, 2)).astype(self.dtype)
        for index in range(self.depth):
            rate = self.drop_path * max(index - 1, 0) / max(self.depth - 1, 1)
            block = self.block(Block)(self.states, rate, train, name=f"block_{index}")
            x = block(x, layers.branch(seed, index))
        return jnp.repeat(Conv(1, (1,), name="readout")(x.astype(jnp.float32))[:, 0], 2)
