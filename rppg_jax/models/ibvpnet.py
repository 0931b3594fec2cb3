"""iBVPNet (Joshi and Cho, 2024): a 3D encoder and decoder with long kernels in time."""

from collections.abc import Mapping
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers import Conv, TanhBlock, frame_differences, instance_norm, max_pool
from rppg_jax.models import Baseline, Form, ModelSpec, require_multiple, toolbox_form

SMALLEST_SIZE = 64
# Each unit's features, in eighths of the width, and its kernel.
ENCODER = (
    *((1, (1, 3, 3)), (2, (3, 3, 3)), (3, (1, 3, 3)), (5, (3, 3, 3)), (8, (1, 3, 3))),
    *(
        (8, kernel_size)
        for kernel_size in [(3, 3, 3), *[(11, 1, 1), (11, 3, 3)] * 2, (7, 1, 1), (7, 3, 3)]
    ),
)
# The pools that follow some of them: size and strides.
POOLS = {1: ((1, 2, 2), ()), 3: ((1, 2, 2), ()), 7: ((2, 2, 2), ()), 9: ((2, 2, 2), (2, 1, 1))}


def _adaptive_max_pool(x: Float[Array, "step channel"], frames: int) -> Array:
    """To `frames` steps, each the maximum of those that it overlaps."""
    at = np.arange(frames)
    first, last = at * len(x) // frames, ((at + 1) * len(x) - 1) // frames
    covered = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    return max_pool(x[covered.ravel()], covered.shape[1:])


class IbvpNet(Baseline):
    """iBVPNet (Joshi and Cho, 2024): a 3D convolutional encoder-decoder on frame differences.

    It has twelve tanh blocks, then four that restore the temporal resolution.
    """

    FORMS: ClassVar[Mapping[str, Form]] = {
        "toolbox": toolbox_form("raw", "wave", loss="batch-pearson", learning_rate=1e-3)
    }

    frames: int = 160
    size: int = 72
    fps: float = 30.0
    width: int = 64

    @property
    def spec(self) -> ModelSpec:
        require_multiple(8, width=self.width)
        if self.size < SMALLEST_SIZE or self.frames < 4:
            raise ValueError(f"size must be {SMALLEST_SIZE} or more, and frames 4 or more")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        unit, eighth = self.block(TanhBlock), self.width // 8
        x = instance_norm(frame_differences(self.preprocessed(clip)))
        x = x.astype(self.dtype)
        for index, (eighths, kernel_size) in enumerate(ENCODER):
            x = unit(eighths * eighth, kernel_size, name=f"encode_{index}")(x)
            x = max_pool(x, *POOLS[index]) if index in POOLS else x
        for index, eighths in enumerate((5, 3)):
            # A transposed convolution is a plain one with zeros between the frames. The published
            # one takes the padding meant for its neighbour, which crops the picture's border.
            x = x[:, 1:-1, 1:-1]
            spread = jnp.stack([jnp.zeros_like(x), x], axis=1).reshape(-1, *x.shape[1:])[1:]
            x = unit(x.shape[-1], (7, 1, 1), (4, 0, 0), name=f"upsample_{index}")(spread)
            x = unit(eighths * eighth, (1, 3, 3), (2, 1, 1), (1, 2, 2), name=f"decode_{index}")(x)
        steps = max_pool(x, (1, *x.shape[1:3]))[:, 0, 0].astype(jnp.float32)
        return Conv(1, (1,), name="readout")(_adaptive_max_pool(steps, len(clip)))[:, 0]
