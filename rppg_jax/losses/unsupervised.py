"""Losses that need no label. They take a whole batch, and read only `fps` from the target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rppg_jax.losses.target import Scalar, Target, across_batch

Waves = Float[Array, "batch time"]
PerClip = Float[ArrayLike, "#batch"]

SINC_POINTS = 5400
SINC_BAND_HZ = (2 / 3, 3.0)
SINC_PEAK_HZ = 0.1
CONTRAST_BAND_BPM = (40, 250)
CONTRAST_CROPS = 4
# Keeps the loss and its gradient finite on a flat wave.
TINY = 1e-12


def _power(waves: Float[Array, "*batch time"], points: int) -> Float[Array, "*batch bin"]:
    """Of waves scaled to unit size, so that `TINY` means the same for a faint output."""
    centred = waves - waves.mean(axis=-1, keepdims=True)
    scaled = centred * jax.lax.rsqrt(jnp.sum(centred**2, axis=-1, keepdims=True) + TINY)
    spectrum = jnp.fft.rfft(scaled, points)
    return spectrum.real**2 + spectrum.imag**2


def _shares(power: Float[Array, "*batch bin"]) -> Float[Array, "*batch bin"]:
    return power / (power.sum(axis=-1, keepdims=True) + TINY)


def _column(values: PerClip, clips: int) -> Float[Array, "batch 1"]:
    return jnp.broadcast_to(jnp.asarray(values, jnp.float32), (clips,))[:, None]


class SincTerms(NamedTuple):
    """The three terms of the SiNC loss.

    Attributes:
        bandwidth: The fraction of the power outside the heart rate band.
        sparsity: The fraction of the band's power that is over 0.1 Hz from its peak.
        variance: How far the batch's mean spectrum is from a uniform one.
    """

    bandwidth: Scalar
    sparsity: Scalar
    variance: Scalar


def sinc_terms(waves: Waves, fps: PerClip, speed: PerClip = 1.0) -> SincTerms:
    """Compute the terms of `sinc`. The band is scaled by each clip's playback `speed`."""
    waves = jnp.atleast_2d(waves)
    points = max(SINC_POINTS, waves.shape[1])
    power = _power(waves, points)
    # The authors' frequency axis is that of a transform one point longer.
    rates_hz = jnp.arange(power.shape[1])[None] * (_column(fps, len(waves)) / (points + 1))
    low_hz, high_hz = (edge * _column(speed, len(waves)) for edge in SINC_BAND_HZ)
    in_band = (rates_hz >= low_hz) & (rates_hz <= high_hz)
    bandwidth = jnp.sum(_shares(power) * ~in_band, axis=1).mean()

    pulse = _shares(power * in_band)
    peak_hz = jnp.take_along_axis(rates_hz, pulse.argmax(axis=1, keepdims=True), axis=1)
    sparsity = jnp.sum(pulse * (jnp.abs(rates_hz - peak_hz) > SINC_PEAK_HZ), axis=1).mean()

    in_any = jnp.any((rates_hz >= low_hz.min()) & (rates_hz <= high_hz.max()), axis=0)
    found, uniform = _shares(power * in_any[None]), _shares(in_band.astype(jnp.float32))
    gap = jnp.cumsum((found - uniform).mean(axis=0))
    return SincTerms(bandwidth, sparsity, jnp.sum(gap**2 * in_any) / in_any.sum())


def sinc(predicted: Waves, target: Target, speed: PerClip = 1.0) -> Scalar:
    """The unsupervised SiNC loss (Speth et al., 2023).

    It rewards a single in-band spectral peak for each waveform, and varied peaks across the batch.
    """
    waves, fps = across_batch(predicted, target.fps)
    terms = sinc_terms(waves, fps, across_batch(predicted, speed)[1])
    return terms.bandwidth + terms.sparsity + terms.variance


def contrast_terms(
    waves: Float[Array, "batch region time"], fps: PerClip, offsets: Int[Array, "batch region crop"]
) -> tuple[Scalar, Scalar]:
    """Compute the mean squared distance between crops' spectra, within and between clips.

    Each crop is half as long as its waveform, and starts at its offset.
    """
    clips, size = len(waves), waves.shape[-1] // 2
    frames = offsets[..., None] + jnp.arange(size)[None, None, None]
    crops = jnp.take_along_axis(waves[:, :, None], frames, axis=-1).reshape(clips, -1, size)
    power = _power(crops, size)
    rates_bpm = jnp.linspace(0, 30, power.shape[-1])[None] * _column(fps, clips)
    low, high = CONTRAST_BAND_BPM
    in_band = (rates_bpm > low - 1e-3) & (rates_bpm < high + 1e-3)
    spectra, bins = _shares(power * in_band[:, None]), in_band.sum(axis=1).mean()
    # A mean over all pairs is twice a variance, which takes linear time.
    within = 2 * spectra.var(axis=1, ddof=1).sum(axis=1).mean()
    if clips == 1:
        return within / bins, jnp.zeros(())
    centres = spectra.mean(axis=1).var(axis=0, ddof=1).sum()
    between = 2 * (centres + spectra.var(axis=1).sum(axis=1).mean())
    return within / bins, between / bins


def contrast_phys(
    predicted: Waves | Float[Array, "batch region time"],
    target: Target,
    key: PRNGKeyArray | None = None,
) -> Scalar:
    """The unsupervised Contrast-Phys loss (Sun and Li, 2022).

    It pulls together the spectra of temporal crops from the same clip, and pushes apart those from
    different clips. `key` places the crops at random; without it they are evenly spaced.
    """
    waves, fps = across_batch(predicted, target.fps)
    waves = jnp.atleast_2d(waves)
    waves = waves.reshape(len(waves), -1, waves.shape[-1])
    shape, latest = (*waves.shape[:2], CONTRAST_CROPS), waves.shape[-1] - waves.shape[-1] // 2
    if key is None:
        offsets = jnp.broadcast_to(np.linspace(0, latest, CONTRAST_CROPS).astype(int), shape)
    else:
        offsets = jax.random.randint(key, shape, 0, latest + 1)
    within, between = contrast_terms(waves, fps, offsets)
    return within - between
