"""The losses of RhythmFormer and RhythmMamba (Zou et al., 2024).

They read the true rate off the label themselves, each by its own estimator, and cover 45 to 149
bpm whatever the target's `bpm_range`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.losses.spectral import spectral_ce
from rppg_jax.losses.target import Number, Scalar, Target, Wave
from rppg_jax.losses.waveform import pearson

BPM_RANGE = (45, 149)
PEARSON_WEIGHT = 0.2
DETREND_LAMBDA = 100
AUTHORS_BAND_HZ, TOOLBOX_BAND_HZ = (0.75, 2.5), (0.6, 3.3)
# The authors pad Welch's segments to 3333 points at 30 fps, and keep the bins inside their band.
WELCH_RATES_HZ = np.arange(84, 278) * 30 / 3333
WELCH_SEGMENT = 256
PEAK_SIGMA_BINS = 3
FILTER_PADDING = 9


@functools.cache
def _detrending(frames: int) -> Float[np.ndarray, "time time"]:
    """The smoothness prior (Tarvainen et al., 2002)."""
    identity = np.eye(frames)
    bend = np.diff(identity, 2, axis=0)
    trend = np.linalg.inv(identity + DETREND_LAMBDA**2 * bend.T @ bend)
    return (identity - trend).astype(np.float32)


def _filtered(wave: Wave, fps: Number, band_hz: tuple[float, float]) -> Wave:
    """Detrended, then through a first-order Butterworth band-pass both ways, as SciPy does it."""
    wave = jnp.dot(_detrending(len(wave)), wave, precision="highest")
    low, high = (jnp.tan(jnp.pi * jnp.minimum(edge / fps, 0.49)) for edge in band_hz)
    width, centre = high - low, low * high
    scale = 1 + width + centre
    gain, a1, a2 = width / scale, 2 * (centre - 1) / scale, (1 - width + centre) / scale

    def advance(state: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], Array]:
        y = gain * x + state[0]
        return (state[1] - a1 * y, -gain * x - a2 * y), y

    pad = min(FILTER_PADDING, len(wave) - 1)
    padded = jnp.pad(wave, pad, mode="reflect", reflect_type="odd")
    for _ in range(2):
        at_rest = -gain * padded[0]
        padded = jax.lax.scan(advance, (at_rest, at_rest), padded)[1][::-1]
    return padded[pad : pad + len(wave)]


def _welch_peak(wave: Wave, fps: Number) -> Array:
    """The tallest of `WELCH_RATES_HZ`, by its place."""
    size = min(len(wave) - 1, WELCH_SEGMENT)
    starts = np.arange(0, len(wave) - size + 1, size - size // 2)
    segments = _filtered(wave, fps, AUTHORS_BAND_HZ)[starts[:, None] + np.arange(size)]
    segments = (segments - segments.mean(axis=1, keepdims=True)) * jnp.hanning(size + 1)[None, :-1]
    angle = 2 * jnp.pi * jnp.outer(jnp.arange(size), jnp.asarray(WELCH_RATES_HZ / fps))
    parts = (jnp.dot(segments, part(angle), precision="highest") for part in (jnp.sin, jnp.cos))
    return jnp.argmax(jnp.sum(jnp.concatenate(list(parts)) ** 2, axis=0))


def _welch_bpm(wave: Wave, fps: Number) -> Array:
    return jnp.asarray(60 * WELCH_RATES_HZ)[_welch_peak(wave, fps)]


def _fft_bpm(wave: Wave, fps: Number) -> Array:
    points = 1 << (len(wave) - 1).bit_length()
    height = jnp.abs(jnp.fft.rfft(_filtered(wave, fps, TOOLBOX_BAND_HZ), points))
    rates_hz = jnp.arange(len(height)) * fps / points
    inside = (rates_hz >= TOOLBOX_BAND_HZ[0]) & (rates_hz <= TOOLBOX_BAND_HZ[1])
    return 60 * rates_hz[jnp.argmax(jnp.where(inside, height, -1))]


def _pearson_and_ce(predicted: Wave, target: Target, true_bpm: Array) -> Scalar:
    centred = predicted - predicted.mean()
    standardised = centred * jax.lax.rsqrt(jnp.mean(centred**2) + 1e-12)
    spectral = spectral_ce(standardised, jnp.floor(true_bpm), target.fps, BPM_RANGE)
    return PEARSON_WEIGHT * pearson(predicted, target) + spectral


def _peak_divergence(predicted: Wave, target: Target) -> Scalar:
    """The KL divergence between Gaussians at the two waves' peaks. It has no gradient."""
    bins = jnp.arange(len(WELCH_RATES_HZ))
    true, found = (
        jax.scipy.stats.norm.pdf(bins, _welch_peak(wave, target.fps), PEAK_SIGMA_BINS).clip(1e-15)
        for wave in (target.wave, jax.lax.stop_gradient(predicted))
    )
    return jnp.sum(true * jnp.log(true / found))


def rhythmmamba(predicted: Wave, target: Target) -> Scalar:
    """RhythmMamba's loss: 0.2 (1 - r), plus cross-entropy at the label's Welch heart rate."""
    return _pearson_and_ce(predicted, target, _welch_bpm(target.wave, target.fps))


def rhythmformer(predicted: Wave, target: Target, authors: bool = False) -> Scalar:
    """RhythmFormer's loss: 0.2 (1 - r), plus cross-entropy at the label's FFT heart rate.

    This is rPPG-Toolbox's version. With `authors`, it is `rhythmmamba` plus a distance between the
    two waveforms' spectral peaks.
    """
    if authors:
        return rhythmmamba(predicted, target) + _peak_divergence(predicted, target)
    return _pearson_and_ce(predicted, target, _fft_bpm(target.wave, target.fps))
