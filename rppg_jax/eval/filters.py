"""Zero-phase filters, run by FFT. Each segment between NaNs is filtered on its own."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Int

from rppg_jax.eval.sampling import Wave, true_runs

Waves = Float[np.ndarray, "*batch time"]


def detrend(wave: Waves, fs_hz: float, cutoff_hz: float = 0.3) -> Waves:
    """Remove drift along the last axis, halving the amplitude at `cutoff_hz`.

    The response is that of smoothness priors (Tarvainen et al., 2002), set by a frequency so that
    it is the same at every frame rate.
    """
    if not 0 < cutoff_hz < fs_hz / 2:
        raise ValueError(f"the cutoff must lie between 0 and {fs_hz / 2:g} Hz, not {cutoff_hz:g}")
    return _each_run(functools.partial(_detrend, cutoff=cutoff_hz / fs_hz), wave)


def bandpass(
    wave: Waves, fs_hz: float, low_hz: float = 0.5, high_hz: float = 3.0, order: int = 2
) -> Waves:
    """Apply a zero-phase Butterworth band-pass filter along the last axis.

    Equals SciPy's `filtfilt(*butter(order, band, "bandpass"), wave)`, ends included. An upper edge
    too high for the sampling rate is lowered to just under the Nyquist frequency.
    """
    high_hz = min(high_hz, 0.495 * fs_hz)
    if not 0 < low_hz < high_hz:
        raise ValueError(
            f"cannot band-pass from {low_hz:g} to {high_hz:g} Hz at a sampling rate of {fs_hz:g} Hz"
        )
    run_filter = functools.partial(_bandpass, low=low_hz / fs_hz, high=high_hz / fs_hz, order=order)
    return _each_run(run_filter, wave)


def bandpass_forward(wave: Waves, fs_hz: float, low_hz: float, high_hz: float, order: int) -> Waves:
    """SciPy's `lfilter(*butter(order, band, "bandpass"), wave)`, which delays the wave.

    It is here for PhysBench's scoring; `bandpass` leaves beats where they are.
    """
    low, high = low_hz / fs_hz, min(high_hz / fs_hz, 0.495)

    def forward(run: Waves) -> Waves:
        size = fft_size(run.shape[-1] + 3 * order / min(low, (high - low) / 2, 0.5 - high))
        spectrum = np.fft.rfft(run, size) * _butterworth(size, low, high, order)
        return np.fft.irfft(spectrum, size)[..., : run.shape[-1]]

    return _each_run(forward, wave)


def fft_size(at_least: float) -> int:
    """The next length that is quick to transform: a power of two times 4, 5, 6 or 7."""
    unit = 2 ** max(int(np.log2(max(at_least, 1))) - 2, 1)
    return int(np.ceil(at_least / unit)) * unit


def _each_run(run_filter: Callable[[Waves], Waves], wave: Waves) -> Waves:
    wave = np.asarray(wave, np.float64)
    finite = np.isfinite(wave)
    if wave.size and finite.all():
        return run_filter(wave)
    filtered = np.full(wave.shape, np.nan)
    for row in np.ndindex(wave.shape[:-1]):
        for run in true_runs(finite[row]):
            filtered[row][run] = run_filter(wave[row][run])
    return filtered


def _without_line(wave: Waves) -> Waves:
    ramp = np.arange(wave.shape[-1]) - (wave.shape[-1] - 1) / 2
    centred = wave - wave.mean(axis=-1, keepdims=True)
    return centred - (centred * ramp).sum(axis=-1, keepdims=True) * ramp / max((ramp**2).sum(), 0.5)


def _detrend(wave: Waves, cutoff: float) -> Waves:
    length = wave.shape[-1]
    margin = int(2 / cutoff)
    size = fft_size(length + 2 * margin)
    padded = _without_line(wave).take(_mirrored(length, margin, size), axis=-1)
    spectrum = np.fft.rfft(padded) * _detrend_gain(size, cutoff)
    return np.fft.irfft(spectrum, size)[..., margin : margin + length]


@functools.lru_cache(maxsize=8)
def _mirrored(length: int, margin: int, size: int) -> Int[np.ndarray, "size"]:
    """A mirror image keeps the level at each end, whichever part of a beat the wave stops on."""
    folded = np.abs(np.arange(size) - margin) % max(2 * length - 2, 1)
    return np.minimum(folded, 2 * length - 2 - folded)


@functools.lru_cache(maxsize=8)
def _detrend_gain(size: int, cutoff: float) -> Wave:
    roughness = (np.sin(np.pi * np.fft.rfftfreq(size)) / np.sin(np.pi * cutoff)) ** 4
    return roughness / (1 + roughness)


def _bandpass(wave: Waves, low: float, high: float, order: int) -> Waves:
    length = wave.shape[-1]
    margin = min(3 * (2 * order + 1), length - 1)
    head = 2 * wave[..., :1] - wave[..., margin:0:-1]
    tail = 2 * wave[..., -1:] - wave[..., -2 : -margin - 2 : -1]
    padded = np.concatenate([head, wave, tail], axis=-1)
    # Room for the ringing to die away, so that none wraps around to the start.
    size = fft_size(padded.shape[-1] + 3 * order / min(low, (high - low) / 2, 0.5 - high))
    response = _butterworth(size, low, high, order)
    for _direction in ("forward", "backward"):
        # Taking off the first value starts the filter at rest, as if that value had always held.
        spectrum = np.fft.rfft(padded - padded[..., :1], size) * response
        padded = np.fft.irfft(spectrum, size)[..., padded.shape[-1] - 1 :: -1]
    return padded[..., margin : margin + length]


@functools.lru_cache(maxsize=8)
def _butterworth(size: int, low: float, high: float, order: int) -> Complex[np.ndarray, "bin"]:
    """The one-way response at each FFT bin, through the bilinear transform."""
    warped = np.tan(np.pi * np.fft.rfftfreq(size)[1:-1])
    warped_low, warped_high = np.tan(np.pi * low), np.tan(np.pi * high)
    lowpass = 1j * (warped - warped_low * warped_high / warped) / (warped_high - warped_low)
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    return np.concatenate([[0], 1 / math.prod(lowpass - pole for pole in poles), [0]])
