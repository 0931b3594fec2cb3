"""PhysNet (Yu et al., 2019), as PhysBench builds it: a 3D encoder and a decoder over time."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.layers import KERAS_EPSILON, Conv, ConvBlock, Kernel, lecun_normal, unrounded
from rppg_jax.models.base import Network, require_multiple
from rppg_jax.models.spec import ModelSpec, Recipe

RECIPE = Recipe(loss="pearson", optimizer="sgd", learning_rate=0.005, batch_size=32)
SPACE, BOTH = (1, 2, 2), (2, 2, 2)
# The pool after each 3x3x3 convolution.
POOLS = (None, BOTH, None, BOTH, None, SPACE, None, None)


def _interpolating(key: PRNGKeyArray, shape: tuple[int, ...]) -> Kernel:
    """A transposed convolution that starts as linear interpolation. With random taps it turns a
    still face into a pattern far taller than the pulse, which slows the start of training.
    """
    taps = jnp.array([0.25, 0.75, 0.75, 0.25]).reshape(4, 1, 1, 1, 1)
    return taps * lecun_normal(key, (1, *shape[1:]))


class PhysNet(Network):
    frames: int = 128
    size: int = 32
    fps: float = 30.0
    width: int = 64
    # PhysBench's weights need this: its norms use each clip's own statistics at inference too.
    own_statistics: bool = False

    @property
    def spec(self) -> ModelSpec:
        require_multiple(4, frames=self.frames, width=self.width)
        require_multiple(16, size=self.size)
        return ModelSpec(self.frames, self.size, self.size, self.fps, recipe=RECIPE)

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        block = functools.partial(
            self.block(ConvBlock),
            train=train,
            epsilon=KERAS_EPSILON,
            own_statistics=self.own_statistics,
        )
        with unrounded():
            x = block(self.width // 4, (1, 5, 5), pool=SPACE, name="encode_0")(clip).astype(
                self.dtype
            )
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
        return wave - wave.mean()
