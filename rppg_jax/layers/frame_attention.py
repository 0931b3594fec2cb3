"""Parts of the convolutional attention networks: DeepPhys, TS-CAN and EfficientPhys."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.conv import Conv
from rppg_jax.layers.dropout import dropout
from rppg_jax.layers.norm import standardize
from rppg_jax.utils.seeds import Seed

Frames = Float[Array, "time height width channel"]

HIDDEN = 128


def attention_mask(x: Frames, features: int, name: str) -> Frames:
    """Compute sigmoid attention masks with a mean of 0.5 per frame. Use in a compact module."""
    mask = nn.sigmoid(Conv(features, (1, 1), name=name)(x).astype(jnp.float32))
    return 0.5 * mask / (mask.mean(axis=(1, 2), keepdims=True) + 1e-12)


def frame_head(x: Frames, seed: Seed | None) -> Float[Array, "time"]:
    """Predict one value per frame with layers "dense" and "readout". Use in a compact module."""
    hidden = jnp.tanh(Conv(HIDDEN, (1,), name="dense")(x.reshape(len(x), -1)))
    return Conv(1, (1,), name="readout")(dropout(hidden, 0.5, seed).astype(jnp.float32))[:, 0]


def unit_wave_derivative(derivative: Float[Array, "time"]) -> Float[Array, "time"]:
    """Normalise a derivative so that its cumulative sum has zero mean and unit variance."""
    return jnp.diff(standardize(jnp.cumsum(derivative)), prepend=jnp.zeros(1))
