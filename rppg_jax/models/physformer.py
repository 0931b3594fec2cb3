"""PhysFormer (Yu et al., 2022): a video transformer with temporal difference attention."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array, Float

from rppg_jax.layers import KERAS_EPSILON, TORCH_EPSILON, standardize
from rppg_jax.models import Baseline, Form, ModelSpec, Usual
from rppg_jax.models.transformer_base import RECIPE, Clip, VideoTransformer

TOOLBOX_RECIPE = dataclasses.replace(
    RECIPE,
    loss="physformer",
    epochs=10,
    schedule="halving",
    halve_every_epochs=50,
    augmentation="none",
)


class PhysFormer(VideoTransformer, Baseline):
    """The authors' form, rPPG-Toolbox's on frame differences, or open-rppg's with 12 heads."""

    FORMS: ClassVar[Mapping[str, Form]] = {
        "original": Form(RECIPE, "centred"),
        "toolbox": Form(TOOLBOX_RECIPE, "diff-normalized", "derivative", "toolbox-tracked"),
        "open-rppg": Form(RECIPE, "per-colour", "wave", "open-rppg", {"heads": 12}),
    }

    heads: int = Usual(4)
    # Take NIR as a fourth channel: the fusion paper's stacked baseline.
    nir: bool = False

    @property
    def spec(self) -> ModelSpec:
        return self.in_form(self.make_spec(("rgb", "nir") if self.nir else ("rgb",), RECIPE))

    @property
    def epsilon(self) -> float:
        return KERAS_EPSILON if self.form == "open-rppg" else TORCH_EPSILON

    @nn.nowrap
    def pixels(self, clip: Clip) -> Clip:
        return self.preprocessed(clip)

    @nn.compact
    def __call__(self, clip: Clip, train: bool = False) -> Float[Array, "time"]:
        tokens = self.all_stages(self.embed(self.stem(clip, train)), self.block_config(), train)
        wave = self.read_out(self.frame_features(tokens, train))
        return standardize(wave) if self.form == "open-rppg" else wave
