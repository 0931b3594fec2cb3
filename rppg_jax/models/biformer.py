"""BiFormer: PhysFormer's trunk, then a bidirectional LSTM over the frames."""

from typing import Literal

import flax.linen as nn
from jaxtyping import Array, Float

from rppg_jax.layers import BiLstm, Lstm, PatchConv
from rppg_jax.models import ModelSpec
from rppg_jax.models.transformer_base import RECIPE, STEM_SHRINKS_BY, Clip, VideoTransformer

MOST_STAGES = 4


class BiFormer(VideoTransformer):
    """BiFormer: PhysFormer's backbone, followed by a bidirectional LSTM over the frames.

    `attention`, `tdc`, `spatiotemporal` and `recurrent` are the ablation switches of the paper's
    Tables 4 and 5; `stages` is that of its Figure 3.

    Attributes:
        token_scales: How many tokens, across and down, each stage merges into one. A single value
            applies to all stages.
    """

    attention: bool = True
    tdc: bool = True
    spatiotemporal: bool = True
    recurrent: Literal["none", "one-way", "stacked", "two-way"] = "two-way"
    token_scales: tuple[int, ...] = (1,)

    @property
    def spec(self) -> ModelSpec:
        spec = self.make_spec(("rgb",), RECIPE)
        across = self.size // STEM_SHRINKS_BY // self.tube_size
        if self.stages > MOST_STAGES:
            raise ValueError(f"stages must be from 1 to {MOST_STAGES}")
        if len(self.token_scales) not in (1, self.stages):
            raise ValueError(f"token_scales needs one value, or {self.stages}: one per stage")
        if any(scale < 1 or across % scale for scale in self.token_scales):
            raise ValueError(f"each of token_scales must divide the {across} tokens across")
        return spec

    @nn.compact
    def __call__(self, clip: Clip, train: bool = False) -> Float[Array, "time"]:
        config = self.block_config(
            attention=self.attention, tdc=self.tdc, spatiotemporal=self.spatiotemporal
        )
        x, seed = self.embed(self.stem(clip, train)), self.dropout_seed(train)
        for stage in range(self.stages):
            scale = self.token_scales[stage % len(self.token_scales)]
            if scale == 1:
                x = self.stage(x, stage, config, train, seed)
            else:
                merged = PatchConv(self.width, (1, scale, scale), name=f"merge_{stage}")(x)
                coarse = self.stage(merged, stage, config, train, seed)
                x += coarse.repeat(scale, axis=1).repeat(scale, axis=2)
        return self.read_out(self._remember(self.frame_features(x, train)))

    @nn.nowrap
    def _remember(self, x: Float[Array, "time features"]) -> Float[Array, "time states"]:
        if self.recurrent == "two-way":
            return BiLstm(x.shape[-1], name="lstm")(x)
        for layer in range({"none": 0, "one-way": 1, "stacked": 2}[self.recurrent]):
            x = Lstm(x.shape[-1], name=f"lstm_{layer}")(x)
        return x
