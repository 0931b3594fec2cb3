"""FactorizePhys's attention by non-negative matrix factorisation (FSAM)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.conv import Conv
from rppg_jax.layers.norm import batch_axis, instance_norm

Voxels = Float[Array, "time height width channel"]
Matrix = Float[Array, "row column"]

POINT = (1, 1, 1)


def _rank_one(matrix: Matrix, steps: int) -> Matrix:
    """By multiplicative updates from a flat start. Only the last one passes a gradient."""

    def updated(x: Matrix, left: Array, right: Array) -> Array:
        return right * (left @ x) / (right * (left @ left) + 1e-6)

    fixed = jax.lax.stop_gradient(matrix)
    left, right = jnp.full(len(matrix), len(matrix) ** -0.5), jnp.ones(matrix.shape[1])
    for _ in range(steps):
        right = updated(fixed, left, right)
        left = updated(fixed.T, right, left)
    return jnp.outer(left, updated(matrix, left, right))


def _minimum(x: Array, axis_name: str | None) -> Float[Array, ""]:
    # By index: the gradient of `min` is lost when XLA computes `x` again with other rounding.
    least = x.ravel()[x.argmin()]
    return _minimum(jax.lax.all_gather(least, axis_name), None) if axis_name else least


class FactorizedAttention(nn.Module):
    """Weigh the features by their own rank-one approximation, and add them to that.

    It sows the approximation's error as "error". In training, minima are over the whole batch.
    """

    steps: int = 4
    train: bool = False

    @nn.compact
    def __call__(self, x: Voxels) -> Voxels:
        width, clips = x.shape[-1], batch_axis() if self.train else None
        positive = x.astype(jnp.float32) - _minimum(x, clips)
        narrow = nn.relu(Conv(width // 2, POINT, name="narrow")(positive))
        # The published code reshapes (channel, time, ...) to `time` rows without transposing it,
        # so a row is not a frame. Its weights were trained that way.
        by_channel = jnp.moveaxis(narrow, -1, 0)
        simple = _rank_one(by_channel.reshape(len(x), -1), self.steps).reshape(by_channel.shape)
        self.sow("intermediates", "error", jnp.linalg.norm((by_channel - simple).ravel()))
        mixed = Conv(width // 2, POINT, use_bias=False, name="mix")(jnp.moveaxis(simple, 0, -1))
        weights = Conv(width, POINT, use_bias=False, name="widen")(nn.relu(mixed))
        weighted = (positive + 1) * (weights - _minimum(weights, clips) + 1)
        return x + instance_norm(weighted).astype(x.dtype)
