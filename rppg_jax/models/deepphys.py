"""DeepPhys (Chen and McDuff, 2018): appearance masks motion."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import (
    Conv,
    Preprocessing,
    attention_mask,
    branch,
    dropout,
    frame_head,
    mean_pool,
    shift_in_groups,
    unit_wave_derivative,
)
from rppg_jax.models import Baseline, Form, ModelSpec, Recipe, Usual, toolbox_form

Frames = Float[Array, "time height width channel"]

RECIPE = Recipe(loss="mse", optimizer="nadam", learning_rate=1e-3)
SMALLEST_SIZE = 10
POOL = (1, 2, 2)
TOOLBOX_SIZES = {"frames": 180, "size": 72, "group_frames": 10}


class AttentionStage(nn.Module):
    """Two convolutions in each branch; then motion is masked by appearance, and both are pooled."""

    features: int
    shift_group: int | None
    repeat_ends: bool = False

    @nn.compact
    def __call__(self, motion: Frames, appearance: Frames) -> tuple[Frames, Frames]:
        for index, padding in enumerate(("SAME", "VALID")):
            if self.shift_group:
                motion = shift_in_groups(motion, self.shift_group, self.repeat_ends)
            motion, appearance = (
                jnp.tanh(Conv(self.features, (3, 3), padding, name=f"{name}_{index}")(x))  # type: ignore[arg-type]
                for name, x in (("motion", motion), ("appearance", appearance))
            )
        mask = attention_mask(appearance, 1, "mask")
        self.sow("intermediates", "attention", mask.mean(axis=(0, 3)))
        return mean_pool(motion * mask.astype(motion.dtype), POOL), mean_pool(appearance, POOL)


class DeepPhys(Baseline):
    """DeepPhys (Chen and McDuff, 2018): a motion branch with attention from an appearance branch.

    The appearance input is one mean frame in PhysBench's form, and every frame in rPPG-Toolbox's.
    `preprocessing` applies to the motion branch.
    """

    FORMS: ClassVar[Mapping[str, Form]] = {
        "physbench": Form(RECIPE, "diff-standardized", "derivative"),
        "toolbox": toolbox_form(
            "diff-normalized", "derivative", TOOLBOX_SIZES, loss="mse", optimizer="adamw"
        ),
    }

    frames: int = Usual(160)
    size: int = Usual(36)
    fps: float = 30.0
    width: int = 32

    @property
    def spec(self) -> ModelSpec:
        if self.size < SMALLEST_SIZE or self.width < 1:
            raise ValueError(f"size must be {SMALLEST_SIZE} or more, and width 1 or more")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @property
    def preprocessings(self) -> tuple[Preprocessing, ...]:
        return (
            (self.preprocessing, "standardized")
            if self.form == "toolbox"
            else (self.preprocessing,)
        )

    @property
    def shift_group(self) -> int | None:
        return None

    @nn.compact
    def __call__(self, clip: Frames, train: bool = False) -> Float[Array, "time"]:
        seed, open_rppg = self.dropout_seed(train), self.form == "open-rppg"
        motion = self.preprocessed(clip).astype(self.dtype)
        if open_rppg:
            motion = jnp.concatenate([motion[:-1], motion[-2:-1]])
        if self.form == "toolbox":
            appearance = self.preprocessed(clip, "standardized").astype(self.dtype)
        else:
            appearance = clip.mean(axis=0, keepdims=True)
        for index, features in enumerate((self.width, 2 * self.width)):
            stage = self.block(AttentionStage)(
                features, self.shift_group, open_rppg, name=f"stage_{index}"
            )
            motion, appearance = stage(motion, appearance)
            motion = dropout(motion, 0.25, branch(seed, index))
            appearance = dropout(appearance, 0.25, branch(seed, 2 + index))
        derivative = frame_head(motion, branch(seed, 4))
        return unit_wave_derivative(derivative) if open_rppg and not train else derivative
