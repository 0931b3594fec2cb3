"""EfficientPhys (Liu et al., 2023): TS-CAN's motion branch, which makes its own masks."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import (
    KERAS_EPSILON,
    Conv,
    attention_mask,
    batch_norm,
    branch,
    dropout,
    frame_differences,
    frame_head,
    mean_pool,
    shift_in_groups,
    unit_wave_derivative,
)
from rppg_jax.models import Baseline, Form, ModelSpec, Recipe, Usual, require_multiple, toolbox_form

Frames = Float[Array, "time height width channel"]

SMALLEST_SIZE = 10


class SelfAttentionStage(nn.Module):
    """Two shifted convolutions, a mask from their own output, and a pool."""

    features: int
    masks: int
    group_frames: int
    repeat_ends: bool

    @nn.compact
    def __call__(self, x: Frames) -> Frames:
        for index, padding in enumerate(((1, 1), (0, 0))):
            x = shift_in_groups(x, self.group_frames, self.repeat_ends)
            x = jnp.tanh(Conv(self.features, (3, 3), padding, name=f"motion_{index}")(x))
        mask = attention_mask(x, self.masks, "mask")
        self.sow("intermediates", "attention", mask.mean(axis=(0, 3)))
        return mean_pool(x * mask.astype(x.dtype), (1, 2, 2))


class EfficientPhys(Baseline):
    """EfficientPhys (Liu et al., 2023): TS-CAN's motion branch with its own attention masks.

    The default form is rPPG-Toolbox's. That of open-rppg normalises per pixel and has one mask per
    feature.
    """

    FORMS: ClassVar[Mapping[str, Form]] = {
        "toolbox": toolbox_form("standardized", "derivative", loss="mse", optimizer="adamw"),
        "open-rppg": Form(
            Recipe("mse", "nadam"),
            "none",
            "derivative",
            "open-rppg",
            {"frames": 160, "group_frames": 8},
        ),
    }

    frames: int = Usual(180)
    size: int = 72
    fps: float = 30.0
    width: int = 32
    group_frames: int = Usual(10)

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, width=self.width, group_frames=self.group_frames)
        require_multiple(self.group_frames, frames=self.frames)
        if self.size < SMALLEST_SIZE:
            raise ValueError(f"size must be {SMALLEST_SIZE} or more")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(self, clip: Frames, train: bool = False) -> Float[Array, "time"]:
        seed, open_rppg = self.dropout_seed(train), self.form == "open-rppg"
        x = frame_differences(self.preprocessed(clip))
        if open_rppg:
            by_pixel = x.reshape(len(x), -1, x.shape[-1]).swapaxes(1, 2)
            x = batch_norm(by_pixel, train, "norm", KERAS_EPSILON).swapaxes(1, 2).reshape(x.shape)
        else:
            x = batch_norm(x, train, "norm")
        x = x.astype(self.dtype)
        for index, features in enumerate((self.width, 2 * self.width)):
            stage = self.block(SelfAttentionStage)(
                features,
                features if open_rppg else 1,
                self.group_frames,
                open_rppg,
                name=f"stage_{index}",
            )
            x = dropout(stage(x), 0.25, branch(seed, index))
        derivative = frame_head(x, branch(seed, 2))
        return unit_wave_derivative(derivative) if open_rppg and not train else derivative
