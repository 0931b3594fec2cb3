"""PhysFormer (Yu et al., 2022): a video transformer with temporal difference attention."""

import flax.linen as nn
from jaxtyping import Array, Float

from rppg_jax.models.spec import ModelSpec
from rppg_jax.models.transformer_base import RECIPE, Clip, VideoTransformer


class PhysFormer(VideoTransformer):
    # Take NIR as a fourth channel: the fusion paper's stacked baseline.
    nir: bool = False

    @property
    def spec(self) -> ModelSpec:
        return self.make_spec(("rgb", "nir") if self.nir else ("rgb",), RECIPE)

    @nn.compact
    def __call__(self, clip: Clip, train: bool = False) -> Float[Array, "time"]:
        tokens = self.all_stages(self.embed(self.stem(clip, train)), self.block_config(), train)
        return self.read_out(self.frame_features(tokens, train))
