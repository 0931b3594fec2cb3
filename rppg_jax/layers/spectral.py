"""Seq-rPPG's convolution over frequency."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.conv import Conv
from rppg_jax.layers.norm import KERAS_EPSILON, batch_norm


class SpectralBlock(nn.Module):
    """Seq-rPPG's residual block: FFT over time, convolution over frequency, inverse FFT."""

    kernel_size: int = 3
    train: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "time channel"]) -> Float[Array, "time channel"]:
        spectrum = jnp.fft.rfft(x.astype(jnp.float32), axis=0)
        parts = jnp.concatenate([spectrum.real, spectrum.imag], axis=-1).astype(x.dtype)
        parts = Conv(parts.shape[-1], (self.kernel_size,), name="conv")(parts)
        parts = nn.relu(batch_norm(parts, self.train, "norm", KERAS_EPSILON))
        real, imaginary = jnp.split(parts.astype(jnp.float32), 2, axis=-1)
        return x + jnp.fft.irfft(jax.lax.complex(real, imaginary), len(x), axis=0).astype(x.dtype)
