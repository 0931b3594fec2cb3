"""PhysMamba (Luo et al., 2024): a slow and a fast stream of two-way Mamba over all tokens."""

import functools
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax import layers
from rppg_jax.layers import Conv, ConvBlock, Tokens
from rppg_jax.models import Baseline, ModelSpec, require_multiple, toolbox_form

SPACE, CUBE, TIME = (1, 2, 2), (3, 3, 3), (3, 1, 1)
TOOLBOX = toolbox_form(
    "diff-normalized", "derivative", learning_rate=3e-3, weight_decay=5e-4, epochs=20
)


class Block(nn.Module):
    """TDC, Mamba over the tokens in reading order, and a gate on each channel."""

    theta: float
    states: int
    train: bool

    @nn.compact
    def __call__(self, video: Tokens) -> Tokens:
        width = video.shape[-1]
        fold = functools.partial(layers.fold_temporal_difference, theta=self.theta)
        norm = functools.partial(layers.layer_norm, epsilon=layers.TORCH_EPSILON)
        mamba = layers.Mamba(
            self.states,
            bidirectional=True,
            kernel_init=nn.initializers.normal(0.02),
            dt_bias_init=nn.initializers.zeros,
            name="mamba",
        )
        x = ConvBlock(width, CUBE, self.train, use_bias=False, fold=fold, name="tdc")(video)
        x = x.reshape(-1, width)
        x = norm(x + mamba(norm(x, "norm_in")), "norm_out")
        # By its place, since the gradient of `max` can miss a value that is computed again.
        tallest = jnp.take_along_axis(x, x.argmax(axis=0)[None], axis=0)[0]
        pooled = jnp.stack([x.mean(axis=0), tallest])
        hidden = nn.relu(Conv(width // 2, (1,), use_bias=False, name="squeeze")(pooled))
        gate = nn.sigmoid(Conv(width, (1,), use_bias=False, name="excite")(hidden).sum(axis=0))
        return (x * gate).reshape(video.shape)


class PhysMamba(Baseline):
    """PhysMamba (Luo et al., 2024): slow and fast streams of bidirectional Mamba.

    It follows rPPG-Toolbox's implementation.
    """

    FORMS: ClassVar = {"toolbox": TOOLBOX}

    frames: int = 128
    size: int = 128
    fps: float = 30.0
    width: int = 64
    stages: int = 3
    states: int = 16
    theta: float = 0.5
    # Half of this after the first stage.
    dropout: float = 0.5

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, stages=self.stages, states=self.states)
        require_multiple(4, frames=self.frames, width=self.width)
        if self.size < 2 ** (self.stages + 1):
            raise ValueError(f"size must be {2 ** (self.stages + 1)} or more, not {self.size}")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        width, seed = self.width, self.dropout_seed(train)
        conv = functools.partial(self.block(ConvBlock), train=train)

        def block(x: Tokens, name: str) -> Tokens:
            return self.block(Block)(self.theta, self.states, train, name=name)(x)

        def drop(x: Tokens, stage: int, stream: int) -> Tokens:
            rate = self.dropout if stage else self.dropout / 2
            return layers.dropout(x, rate, layers.branch(seed, 2 * stage + stream))

        x = self.preprocessed(clip)
        with layers.full_precision():
            x = conv(width // 4, (1, 5, 5), pool=SPACE, name="stem_0")(x).astype(self.dtype)
        x = conv(width // 2, CUBE, name="stem_1")(x)
        x = conv(width, CUBE, pool=SPACE, name="stem_2")(x)
        slow = conv(width, (4, 1, 1), padding="VALID", strides=(4, 1, 1), name="slow_in")(x)
        fast = conv(width // 2, (2, 1, 1), padding="VALID", strides=(2, 1, 1), name="fast_in")(x)
        for stage in range(self.stages):
            slow, fast = block(slow, f"slow_{stage}"), block(fast, f"fast_{stage}")
            if stage < self.stages - 1:
                slow = drop(layers.max_pool(slow, SPACE), stage, 0)
                fast = drop(layers.max_pool(fast, SPACE), stage, 1)
                slow += conv(width, TIME, strides=(2, 1, 1), name=f"lateral_{stage}")(fast)
        slow = conv(width, TIME, activation=nn.elu, name="slow_out")(jnp.repeat(slow, 2, axis=0))
        fast = conv(width // 2, TIME, activation=nn.elu, name="fast_out")(fast)
        x = jnp.concatenate([drop(fast, self.stages, 1), drop(slow, self.stages, 0)], axis=-1)
        x = conv(3 * width // 4, TIME, activation=nn.elu, name="join")(jnp.repeat(x, 2, axis=0))
        return Conv(1, (1,), name="readout")(x.astype(jnp.float32).mean(axis=(1, 2)))[:, 0]
