"""PhysFormer's losses on the spectrum, and their mix with Pearson's r."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.losses.target import Number, Scalar, Target, Wave
from rppg_jax.losses.waveform import pearson
from rppg_jax.models.recipe import BPM_RANGE


def rate_spectrum(
    wave: Wave, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE
) -> Float[Array, "bpm"]:
    """Return the normalised, Hann-windowed power spectrum at each integer heart rate in bpm."""
    rates_hz = jnp.arange(bpm_range[0], bpm_range[1] + 1) / 60
    angle = 2 * jnp.pi * jnp.outer(rates_hz / fps, jnp.arange(len(wave)))
    windowed = (wave * jnp.hanning(len(wave)))[None]
    power = sum(jnp.sum(part(angle) * windowed, axis=1) ** 2 for part in (jnp.sin, jnp.cos))
    return power / (jnp.sum(power) + 1e-12)


def peak_rate_bpm(
    wave: Wave, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE, is_derivative: bool = False
) -> Scalar:
    """The rate of the spectrum's highest peak, from as few as two beats; NaN for a flat wave."""
    is_flat = jnp.ptp(wave) <= 1e-6 * jnp.abs(wave).max()
    wave = jnp.cumsum(wave - wave.mean()) if is_derivative else wave
    ramp = jnp.linspace(-1, 1, len(wave))
    level = wave - wave.mean() - ramp * jnp.sum(ramp * wave) / jnp.sum(ramp**2)
    power = rate_spectrum(level, fps, (bpm_range[0] - 1, bpm_range[1] + 1))
    # The band's edge is often higher than any peak, on the slope of leftover drift.
    is_peak = (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
    return jnp.where(is_flat, jnp.nan, bpm_range[0] + jnp.argmax(power[1:-1] + is_peak))


def _spectral_terms(
    predicted: Wave, hr_bpm: Number, fps: Number, bpm_range: tuple[int, int]
) -> tuple[Float[Array, "bpm"], Float[Array, "bpm"]]:
    """Each bin's log probability, and its distance in bpm from the true rate's bin.

    As in PhysFormer's code, the normalised spectrum itself serves as the logits.
    """
    true_bpm = jnp.clip(jnp.round(hr_bpm), *bpm_range)
    distance_bpm = jnp.arange(bpm_range[0], bpm_range[1] + 1) - true_bpm
    return jax.nn.log_softmax(rate_spectrum(predicted, fps, bpm_range)), distance_bpm


def spectral_ce(
    predicted: Wave, hr_bpm: Number, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE
) -> Scalar:
    """Cross-entropy between the predicted power spectrum and the true heart rate's bin.

    A heart rate outside `bpm_range` is clipped to it.
    """
    log_probability, distance_bpm = _spectral_terms(predicted, hr_bpm, fps, bpm_range)
    return -jnp.sum(log_probability * (distance_bpm == 0))


def spectral_kl(
    predicted: Wave, hr_bpm: Number, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE
) -> Scalar:
    """KL divergence between the predicted power spectrum and a Gaussian label distribution.

    The Gaussian is centred on the true heart rate's bin, with a standard deviation of 1 bpm.
    """
    log_probability, distance_bpm = _spectral_terms(predicted, hr_bpm, fps, bpm_range)
    gaussian = jnp.maximum(jax.scipy.stats.norm.pdf(distance_bpm), 1e-15)
    return jnp.sum(gaussian * (jnp.log(gaussian) - log_probability))


def ce(predicted: Wave, target: Target) -> Scalar:
    """Frequency cross-entropy loss: `spectral_ce` at the target's heart rate."""
    return spectral_ce(predicted, target.hr_bpm, target.fps, target.bpm_range)


def kl(predicted: Wave, target: Target) -> Scalar:
    """Label distribution loss: `spectral_kl` at the target's heart rate."""
    return spectral_kl(predicted, target.hr_bpm, target.fps, target.bpm_range)


def dynamic(
    predicted: Wave, target: Target, alpha: float = 0.1, beta: float = 1.0, growth: float = 5.0
) -> Scalar:
    """Negative Pearson loss plus spectral losses whose weight grows during training.

    `alpha` weights the Pearson term. The spectral weight starts at `beta` and grows by a factor of
    `growth`.
    """
    spectral = ce(predicted, target) + kl(predicted, target)
    temporal = pearson(predicted, target)
    return alpha * temporal + beta * growth ** jnp.asarray(target.progress) * spectral


def composite(predicted: Wave, target: Target, alpha: float = 0.1, beta: float = 1.0) -> Scalar:
    """The terms of the `dynamic` loss with fixed weights, as in the RGB-NIR fusion paper."""
    return dynamic(predicted, target, alpha, beta, growth=1.0)


def physformer(predicted: Wave, target: Target) -> Scalar:
    """The sum of `pearson`, `ce` and `kl`, with which rPPG-Toolbox trains PhysFormer."""
    return composite(predicted, target, alpha=1.0)
