"""RhythmFormer (Zou et al., 2025): sparse attention at three scales of time."""

import dataclasses
import functools
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax import layers
from rppg_jax.layers import Conv, ConvBlock, PatchConv, Tokens, batch_norm
from rppg_jax.models import Baseline, ModelSpec, require_multiple, toolbox_form

POINT = (1, 1, 1)
# Across and down, whatever the size.
REGIONS = 4
TOOLBOX = toolbox_form("standardized", "wave", loss="rhythmformer", optimizer="adamw")


class Block(nn.Module):
    region: tuple[int, int, int]
    top_k: int
    heads: int
    theta: float
    train: bool

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        width, gelu = x.shape[-1], functools.partial(nn.gelu, approximate=False)
        attention = layers.RegionAttention(
            self.region, self.top_k, self.heads, self.theta, self.train, name="attention"
        )
        x += attention(batch_norm(x, self.train, "attention_norm"))
        y = batch_norm(x, self.train, "feed_forward_norm")
        y = ConvBlock(3 * width // 2, POINT, self.train, gelu, name="expand")(y)
        y = ConvBlock(3 * width // 2, (3, 3, 3), self.train, gelu, name="mix")(y)
        return x + ConvBlock(width, POINT, self.train, None, name="reduce")(y)


class RhythmFormer(Baseline):
    """RhythmFormer (Zou et al., 2025): sparse attention at three temporal scales.

    It follows rPPG-Toolbox's implementation, without a layer that is never used there.
    """

    FORMS: ClassVar = {"toolbox": dataclasses.replace(TOOLBOX, unit_windows=True)}

    frames: int = 160
    size: int = 128
    fps: float = 30.0
    width: int = 64
    heads: int = 4
    # The nth works on frames thinned 2**n times.
    stages: int = 3
    blocks_per_stage: int = 2
    # How many regions each region attends to.
    top_k: int = 40
    theta: float = 0.2

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, stages=self.stages, blocks_per_stage=self.blocks_per_stage)
        require_multiple(1, heads=self.heads, top_k=self.top_k)
        require_multiple(self.heads, width=self.width)
        require_multiple(max(2**self.stages, 4), frames=self.frames)
        require_multiple(16 * REGIONS, size=self.size)
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        width = self.width
        stem = self.block(layers.FusionStem)(
            (width, width), train=train, dtype=self.dtype, name="stem"
        )
        x = stem(self.preprocessed(clip))
        x = PatchConv(width, (1, 4, 4), name="patches")(x)
        for stage in range(self.stages):
            at = f"stage_{stage}"
            for index in range(stage + 1):
                x = batch_norm(x, train, f"{at}_down_{index}_norm")
                x = PatchConv(width, (2, 1, 1), name=f"{at}_down_{index}")(x)
            region = (1 if stage else 2, x.shape[1] // REGIONS, x.shape[2] // REGIONS)
            for index in range(self.blocks_per_stage):
                settings = region, self.top_k, self.heads, self.theta, train
                x = self.block(Block)(*settings, name=f"{at}_block_{index}")(x)
            for index in range(stage + 1):
                up = ConvBlock(width, (3, 1, 1), train, nn.elu, name=f"{at}_up_{index}")
                x = up(jnp.repeat(x, 2, axis=0))
        return Conv(1, (1,), name="readout")(x.astype(jnp.float32).mean(axis=(1, 2)))[:, 0]
