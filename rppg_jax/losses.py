"""Losses of one clip. Batch them with `vmap`, and reduce in the caller."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rppg_jax.models.spec import BPM_RANGE

Wave = Float[Array, "time"]
Scalar = Float[Array, ""]
Number = Float[ArrayLike, ""]


def mae(predicted: Wave, target: Wave) -> Scalar:
    return jnp.mean(jnp.abs(predicted - target))


def mse(predicted: Wave, target: Wave) -> Scalar:
    return jnp.mean((predicted - target) ** 2)


def _unit_vector(wave: Wave) -> Wave:
    centred = wave - wave.mean()
    return centred * jax.lax.rsqrt(jnp.sum(centred**2) + 1e-12)


def negative_pearson(predicted: Wave, target: Wave) -> Scalar:
    """1 - r. A flat wave correlates with nothing: the loss is 1, with a finite gradient."""
    return 1 - jnp.sum(_unit_vector(predicted) * _unit_vector(target))


def rate_spectrum(
    wave: Wave, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE
) -> Float[Array, "bpm"]:
    """The share of the Hann-windowed power at each whole rate."""
    rates_hz = jnp.arange(bpm_range[0], bpm_range[1] + 1) / 60
    angle = 2 * jnp.pi * jnp.outer(rates_hz / fps, jnp.arange(len(wave)))
    windowed = (wave * jnp.hanning(len(wave)))[None]
    power = sum(jnp.sum(part(angle) * windowed, axis=1) ** 2 for part in (jnp.sin, jnp.cos))
    return power / (jnp.sum(power) + 1e-12)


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
    """Cross-entropy against the true rate's bin; a rate out of range counts as the nearest end."""
    log_probability, distance_bpm = _spectral_terms(predicted, hr_bpm, fps, bpm_range)
    return -jnp.sum(log_probability * (distance_bpm == 0))


def spectral_kl(
    predicted: Wave, hr_bpm: Number, fps: Number, bpm_range: tuple[int, int] = BPM_RANGE
) -> Scalar:
    """The divergence from a Gaussian of deviation 1 bpm at the true rate's bin."""
    log_probability, distance_bpm = _spectral_terms(predicted, hr_bpm, fps, bpm_range)
    gaussian = jnp.maximum(jax.scipy.stats.norm.pdf(distance_bpm), 1e-15)
    return jnp.sum(gaussian * (jnp.log(gaussian) - log_probability))


class Target(NamedTuple):
    """All that a training loss may know of a clip."""

    wave: Wave
    hr_bpm: Number
    fps: Number
    # (epoch - 1) / epochs. It is an array, so that a new epoch compiles nothing.
    progress: Number = 0.0
    bpm_range: tuple[int, int] = BPM_RANGE


def dynamic(
    predicted: Wave, target: Target, alpha: float = 0.1, beta: float = 1.0, growth: float = 5.0
) -> Scalar:
    """Pearson, plus spectral terms whose weight grows `growth`-fold over the training."""
    rate = (predicted, target.hr_bpm, target.fps, target.bpm_range)
    spectral = spectral_ce(*rate) + spectral_kl(*rate)
    temporal = negative_pearson(predicted, target.wave)
    return alpha * temporal + beta * growth ** jnp.asarray(target.progress) * spectral


Loss = Callable[[Wave, Target], Scalar]

LOSSES: dict[str, Loss] = {
    "mae": lambda wave, target: mae(wave, target.wave),
    "mse": lambda wave, target: mse(wave, target.wave),
    "pearson": lambda wave, target: negative_pearson(wave, target.wave),
    "ce": lambda wave, target: spectral_ce(wave, target.hr_bpm, target.fps, target.bpm_range),
    "kl": lambda wave, target: spectral_kl(wave, target.hr_bpm, target.fps, target.bpm_range),
    "dynamic": dynamic,
    # The fusion paper's: the same terms, with fixed weights.
    "composite": lambda wave, target: dynamic(wave, target, growth=1.0),
}
