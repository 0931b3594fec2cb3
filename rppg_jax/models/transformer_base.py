"""What PhysFormer, BiFormer and the fusion transformer share: stem, tubes, stages and head."""

from contextlib import nullcontext
from dataclasses import field, replace

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import (
    TORCH_EPSILON,
    BlockConfig,
    Conv,
    ConvBlock,
    PatchConv,
    Seed,
    Tokens,
    TransformerBlock,
    branch,
    full_precision,
    preprocess,
    whiten_pixels,
)
from rppg_jax.models import Modality, ModelSpec, Network, Recipe, require_multiple

Clip = Float[Array, "time height width channel"]

CUBE = (3, 3, 3)
TUBE_FRAMES = 4
STEM_SHRINKS_BY = 8
# PhysFormer's code divides attention scores by this, not by the root of the head size.
PHYSFORMER_TEMPERATURE = 2.0
RECIPE = Recipe(loss="dynamic", learning_rate=1e-4, weight_decay=5e-5, batch_size=4, epochs=25)


class VideoTransformer(Network):
    """A subclass's compact `__call__` strings these parts together."""

    frames: int = 160
    size: int = 128
    fps: float = 30.0
    width: int = 96
    feed_forward: int = 144
    heads: int = 4
    stages: int = 3
    blocks_per_stage: int = 4
    theta: float = 0.7
    dropout: float = 0.1
    # How many of the stem's cells, across and down, make one token.
    tube_size: int = 4
    # Feed the stem `layers.whiten_pixels`, in place of the paper's input.
    whiten: bool = field(default=False, kw_only=True)

    @property
    def epsilon(self) -> float:
        """Of the batch norms."""
        return TORCH_EPSILON

    @nn.nowrap
    def pixels(self, clip: Clip) -> Clip:
        return preprocess(clip, "centred")

    @nn.nowrap
    def make_spec(self, modalities: tuple[Modality, ...], recipe: Recipe) -> ModelSpec:
        require_multiple(TUBE_FRAMES, frames=self.frames)
        require_multiple(1, tube_size=self.tube_size)
        require_multiple(STEM_SHRINKS_BY * self.tube_size, size=self.size)
        require_multiple(1, heads=self.heads, feed_forward=self.feed_forward)
        require_multiple(1, stages=self.stages, blocks_per_stage=self.blocks_per_stage)
        require_multiple(4, width=self.width)
        require_multiple(self.heads, width=self.width)
        spec = ModelSpec(self.frames, self.size, self.size, self.fps, modalities, recipe=recipe)
        return replace(spec, short_frames=240) if self.whiten else spec

    @nn.nowrap
    def block_config(
        self, temperature: float = PHYSFORMER_TEMPERATURE, **switches: bool
    ) -> BlockConfig:
        return BlockConfig(
            self.heads,
            self.feed_forward,
            self.theta,
            self.dropout,
            temperature,
            epsilon=self.epsilon,
            **switches,
        )

    @nn.nowrap
    def stem(self, clip: Clip, train: bool, name: str = "stem", residual: bool = False) -> Clip:
        x = whiten_pixels(clip, self.fps) if self.whiten else self.pixels(clip)
        shapes = [(self.width // 4, (1, 5, 5)), (self.width // 2, CUBE), (self.width, CUBE)]
        for index, (features, kernel_size) in enumerate(shapes):
            block = self.block(ConvBlock)(
                features,
                kernel_size,
                train,
                pool=(1, 2, 2),
                epsilon=self.epsilon,
                residual=residual,
                name=f"{name}_{index}",
            )
            # The first block sees the pixels in float32, to pool them before they are rounded.
            with nullcontext() if index else full_precision():
                x = block(x).astype(self.dtype)
        return x

    @nn.nowrap
    def embed(self, features: Clip) -> Tokens:
        # Whitening has already halved the frame rate.
        tube = (TUBE_FRAMES // (1 + self.whiten), self.tube_size, self.tube_size)
        return PatchConv(self.width, tube, name="tubes")(features)

    @nn.nowrap
    def stage(
        self, x: Tokens, stage: int, config: BlockConfig, train: bool, seed: Seed | None
    ) -> Tokens:
        for index in range(self.blocks_per_stage):
            block = self.block(TransformerBlock)(config, train, name=f"stage_{stage}_block_{index}")
            x = block(x, branch(seed, stage * self.blocks_per_stage + index))
        return x

    @nn.nowrap
    def all_stages(self, x: Tokens, config: BlockConfig, train: bool) -> Tokens:
        seed = self.dropout_seed(train)
        for stage in range(self.stages):
            x = self.stage(x, stage, config, train, seed)
        return x

    @nn.nowrap
    def frame_features(self, x: Tokens, train: bool) -> Float[Array, "time features"]:
        """Back up to the frame rate in two steps, then the mean over space."""
        for index, features in enumerate((self.width, self.width // 2)):
            block = ConvBlock(
                features, (3, 1, 1), train, nn.elu, epsilon=self.epsilon, name=f"upsample_{index}"
            )
            x = block(jnp.repeat(x, 2, axis=0))
        return x.astype(jnp.float32).mean(axis=(1, 2))

    @nn.nowrap
    def read_out(self, features: Float[Array, "time features"]) -> Float[Array, "time"]:
        return Conv(1, (1,), name="readout")(features)[:, 0]
