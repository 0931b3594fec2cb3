"""PhysNet (Yu et al., 2019): a 3D encoder and a decoder over time."""

import functools
from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.layers import (
    KERAS_EPSILON,
    TORCH_EPSILON,
    Conv,
    ConvBlock,
    Kernel,
    full_precision,
    lecun_normal,
    standardize,
)
from rppg_jax.models import Baseline, Form, ModelSpec, Recipe, Usual, require_multiple, toolbox_form

RECIPE = Recipe(loss="pearson", optimizer="sgd", learning_rate=0.005, batch_size=32)
SPACE, BOTH = (1, 2, 2), (2, 2, 2)
# The pool after each 3x3x3 convolution.
POOLS = (None, BOTH, None, BOTH, None, SPACE, None, None)


def _interpolating(key: PRNGKeyArray, shape: tuple[int, ...]) -> Kernel:
    """A transposed convolution that starts as linear interpolation. With a random kernel it turns a
    still face into a pattern far taller than the pulse, which slows the start of training.
    """
    weights = jnp.array([0.25, 0.75, 0.75, 0.25]).reshape(4, 1, 1, 1, 1)
    return weights * lecun_normal(key, (1, *shape[1:]))


class PhysNet(Baseline):
    """PhysBench's form on pixels, rPPG-Toolbox's on frame differences, or open-rppg's."""

    FORMS: ClassVar[Mapping[str, Form]] = {
        "physbench": Form(RECIPE),
        "toolbox": toolbox_form("diff-normalized", "derivative", {"size": 72}),
        "open-rppg": Form(RECIPE, "per-colour", crop="open-rppg"),
    }

    frames: int = 128
    size: int = Usual(32)
    fps: float = 30.0
    width: int = 64
    # PhysBench's weights need this: its norms use each clip's own statistics at inference too.
    own_statistics: bool = False

    @property
    def spec(self) -> ModelSpec:
        require_multiple(4, frames=self.frames, width=self.width)
        # At the Toolbox's 72 pixels, the last pool drops a row.
        require_multiple(8 if self.form == "toolbox" and self.size > 16 else 16, size=self.size)
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        block = functools.partial(
            self.block(ConvBlock),
            train=train,
            epsilon=TORCH_EPSILON if self.form == "toolbox" else KERAS_EPSILON,
            own_statistics=self.own_statistics,
        )
        x = self.preprocessed(clip)
        with full_precision():
            x = block(self.width // 4, (1, 5, 5), pool=SPACE, name="encode_0")(x).astype(self.dtype)
        for index, pool in enumerate(POOLS, start=1):
            features = self.width // 2 if index == 1 else self.width
            x = block(features, (3, 3, 3), pool=pool, name=f"encode_{index}")(x)
        for index in range(2):
            # A transposed convolution of stride 2 is a plain one, with a zero before each frame.
            spread = jnp.stack([jnp.zeros_like(x), x], axis=1).reshape(-1, *x.shape[1:])
            x = block(
                self.width,
                (4, 1, 1),
                activation=nn.elu,
                kernel_init=_interpolating,
                name=f"decode_{index}",
            )(spread)
        wave = Conv(1, (1,), name="readout")(x.astype(jnp.float32).mean(axis=(1, 2)))[:, 0]
        if self.form == "open-rppg":
            return standardize(wave)
        return wave - wave.mean() if self.form == "physbench" else wave
