"""DeepPhys (Chen and McDuff, 2018), as PhysBench builds it: appearance masks motion."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers import Conv, branch, dropout, mean_pool, standardize
from rppg_jax.models.base import Network
from rppg_jax.models.spec import ModelSpec, Recipe

Frames = Float[Array, "time height width channel"]

RECIPE = Recipe(loss="mse", optimizer="nadam", learning_rate=1e-3)
SMALLEST_SIZE = 10
POOL = (1, 2, 2)


def shift_in_groups(x: Frames, group: int) -> Frames:
    """A third of the channels take the next frame and a third the last, within each group."""
    third = x.shape[-1] // 3
    groups = x.reshape(-1, group, *x.shape[1:])
    padded = jnp.pad(groups, [(0, 0), (1, 1), (0, 0), (0, 0), (0, 0)])
    parts = [padded[:, 2:, ..., :third], padded[:, :-2, ..., third : 2 * third]]
    return jnp.concatenate([*parts, groups[..., 2 * third :]], axis=-1).reshape(x.shape)


class AttentionStage(nn.Module):
    """Two convolutions in each branch; then motion is masked by appearance, and both are pooled."""

    features: int
    shift_group: int | None

    @nn.compact
    def __call__(self, motion: Frames, appearance: Frames) -> tuple[Frames, Frames]:
        for index, padding in enumerate(("SAME", "VALID")):
            if self.shift_group:
                motion = shift_in_groups(motion, self.shift_group)
            motion, appearance = (
                jnp.tanh(Conv(self.features, (3, 3), padding, name=f"{name}_{index}")(x))  # type: ignore[arg-type]
                for name, x in (("motion", motion), ("appearance", appearance))
            )
        mask = nn.sigmoid(Conv(1, (1, 1), name="mask")(appearance).astype(jnp.float32))
        mask = 0.5 * mask / (mask.mean() + 1e-12)
        self.sow("intermediates", "attention", mask[0, ..., 0])
        return mean_pool(motion * mask.astype(motion.dtype), POOL), mean_pool(appearance, POOL)


class DeepPhys(Network):
    frames: int = 160
    size: int = 36
    fps: float = 30.0
    width: int = 32

    @property
    def spec(self) -> ModelSpec:
        if self.size < SMALLEST_SIZE or self.width < 1:
            raise ValueError(f"size must be {SMALLEST_SIZE} or more, and width 1 or more")
        return ModelSpec(
            self.frames, self.size, self.size, self.fps, output="derivative", recipe=RECIPE
        )

    @property
    def shift_group(self) -> int | None:
        return None

    @nn.compact
    def __call__(self, clip: Frames, train: bool = False) -> Float[Array, "time"]:
        seed = self.dropout_seed(train)
        motion = standardize(jnp.diff(clip, axis=0, append=clip[-1:]), axis=(1, 2))
        motion, appearance = motion.astype(self.dtype), clip.mean(axis=0, keepdims=True)
        for index, features in enumerate((self.width, 2 * self.width)):
            stage = self.block(AttentionStage)(features, self.shift_group, name=f"stage_{index}")
            motion, appearance = stage(motion, appearance)
            motion = dropout(motion, 0.25, branch(seed, index))
            appearance = dropout(appearance, 0.25, branch(seed, 2 + index))
        hidden = jnp.tanh(Conv(128, (1,), name="dense")(motion.reshape(len(clip), -1)))
        hidden = dropout(hidden, 0.5, branch(seed, 4)).astype(jnp.float32)
        return Conv(1, (1,), name="readout")(hidden)[:, 0]
