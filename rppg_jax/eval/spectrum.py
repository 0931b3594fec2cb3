"""Heart rate and signal-to-noise ratio from the spectrum of an evenly sampled wave."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rppg_jax.eval.filters import detrend, fft_size
from rppg_jax.eval.sampling import Wave, is_flat, local_maxima, refine_peaks, true_runs

WELCH_SEGMENT_S = 256 / 30
MAX_BIN_BPM = 0.5
MIN_RUN_S = 2.0
SNR_BAND_HZ = (0.5, 4.0)
SNR_HALF_WIDTH_HZ = 0.1

# What it takes for a weaker peak at a half or a third of the tallest one to be the pulse.
FUNDAMENTAL_MIN_SHARE = 0.15  # of the tallest peak's power
FUNDAMENTAL_MIN_CONTRAST = 6.0  # times the power that surrounds it
FUNDAMENTAL_MIN_LOCKING = 0.8


class Spectrum(NamedTuple):
    frequencies_hz: Wave
    power: Wave


def power_spectrum(
    wave: Wave, fs_hz: float, segment_s: float = np.inf, taper: bool = True
) -> Spectrum:
    """Mean power over half-overlapping segments, none of which crosses a NaN."""
    runs = [wave[run] for run in true_runs(np.isfinite(wave), MIN_RUN_S * fs_hz)]
    longest = round(min(segment_s * fs_hz, max(map(len, runs), default=0)))
    size = fft_size(max(longest, 60 * fs_hz / MAX_BIN_BPM + 1))
    coarse = fft_size(2 * longest) if 0 < 4 * longest < size else size
    power, samples = np.zeros(coarse // 2 + 1), 0
    for run in runs:
        length = min(longest, len(run))
        segments = sliding_window_view(run, length)[:: length - length // 2]
        window = np.hanning(length + 1)[:-1] if taper else np.ones(length)
        spectra = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * window, coarse)
        power += (spectra.real**2 + spectra.imag**2).sum(axis=0) / np.mean(window**2)
        samples += segments.size
    if coarse < size:  # Padding their summed autocorrelation equals padding each, and is quicker.
        by_lag = np.fft.irfft(power, coarse)[:longest]
        power = np.maximum(2 * np.fft.rfft(by_lag, size).real - by_lag[0], 0)
    return Spectrum(np.fft.rfftfreq(size, 1 / fs_hz), 2 * power / (fs_hz * max(samples, 1)))


def welch_rate_bpm(
    wave: Wave,
    fs_hz: float,
    low_hz: float = 0.5,
    high_hz: float = 3.0,
    *,
    segment_s: float = WELCH_SEGMENT_S,
    check_harmonics: bool = True,
) -> float:
    """Estimate heart rate from the highest peak of the Welch power spectrum.

    Args:
        wave: The pulse waveform, evenly sampled.
        fs_hz: The sampling rate.
        low_hz: The lower edge of the band to search.
        high_hz: The upper edge of the band to search.
        segment_s: The length of Welch's segments, in seconds.
        check_harmonics: If the highest peak is a harmonic, use its fundamental instead.

    Returns:
        The heart rate in bpm; NaN for a flat or empty waveform.
    """
    pulse = _without_drift(wave, fs_hz)
    spectrum = power_spectrum(pulse, fs_hz, segment_s)
    return _peak_rate_bpm(pulse, fs_hz, spectrum, low_hz, high_hz, check_harmonics)


def fft_rate_bpm(
    wave: Wave,
    fs_hz: float,
    low_hz: float = 0.5,
    high_hz: float = 4.0,
    *,
    check_harmonics: bool = True,
) -> float:
    """Estimate heart rate from one untapered FFT of the whole waveform; see `welch_rate_bpm`."""
    pulse = _without_drift(wave, fs_hz)
    spectrum = power_spectrum(pulse, fs_hz, taper=False)
    return _peak_rate_bpm(pulse, fs_hz, spectrum, low_hz, high_hz, check_harmonics)


def snr_db(wave: Wave, fs_hz: float, rate_bpm: float | None = None) -> float:
    """Compute the signal-to-noise ratio of a pulse waveform, in dB.

    It is the power near the heart rate and its second harmonic, over the rest from 0.5 to 4 Hz,
    after de Haan and Jeanne (2013). Pass the reference's `rate_bpm` to score a prediction; by
    default the waveform's own heart rate is used.
    """
    rate_hz = (welch_rate_bpm(wave, fs_hz, *SNR_BAND_HZ) if rate_bpm is None else rate_bpm) / 60
    pulse = _without_drift(wave, fs_hz)
    frequencies_hz, power = power_spectrum(pulse, fs_hz)
    in_band = (frequencies_hz >= SNR_BAND_HZ[0]) & (frequencies_hz <= SNR_BAND_HZ[1])
    distance_hz = np.minimum(abs(frequencies_hz - rate_hz), abs(frequencies_hz / 2 - rate_hz))
    # The peak of a short wave is wide by itself.
    near = distance_hz <= max(SNR_HALF_WIDTH_HZ, 1.5 * fs_hz / max(np.isfinite(pulse).sum(), 1))
    signal, noise = power[in_band & near].sum(), power[in_band & ~near].sum()
    return float(10 * np.log10(signal / noise)) if signal > 0 and noise > 0 else np.nan


def _without_drift(wave: Wave, fs_hz: float) -> Wave:
    """The wave without drift; all NaN if only rounding error is left of it."""
    wave = np.asarray(wave, np.float64)
    if wave.ndim != 1:
        raise ValueError(f"need one waveform of shape (time,), not {wave.shape}; loop over a batch")
    if not is_flat(wave):
        pulse = detrend(wave / np.abs(wave[np.isfinite(wave)]).max(), fs_hz)
        if np.nanmax(np.abs(pulse)) > 1e-10:
            return pulse
    return np.full(wave.shape, np.nan)


def _peak_rate_bpm(
    wave: Wave, fs_hz: float, spectrum: Spectrum, low_hz: float, high_hz: float, harmonics: bool
) -> float:
    frequencies_hz, power = spectrum
    bin_hz = frequencies_hz[1]
    # Only true peaks count: the band's edge is often higher, on the slope of leftover drift.
    peaks = local_maxima(power[: int(high_hz / bin_hz) + 3])
    peaks = peaks[frequencies_hz[peaks] > low_hz - bin_hz]
    if not peaks.size:
        return np.nan
    best = peaks[np.argmax(power[peaks])]
    if harmonics:
        best = _fundamental(wave, fs_hz, spectrum, peaks, best)
    return float(60 * bin_hz * refine_peaks(power, best))


def _fundamental(
    wave: Wave, fs_hz: float, spectrum: Spectrum, peaks: np.ndarray, tallest: int
) -> int:
    """The peak of which `tallest` is the second or third harmonic, or else `tallest`."""
    frequencies_hz, power = spectrum
    strong = peaks[power[peaks] >= FUNDAMENTAL_MIN_SHARE * power[tallest]]
    for harmonic in (2, 3):
        near = strong[np.abs(strong * harmonic / tallest - 1) < 0.06]
        if not near.size:
            continue
        peak = near[np.argmax(power[near])]
        around = np.median(power[peak * 6 // 10 : peak * 16 // 10])
        if (
            power[peak] >= FUNDAMENTAL_MIN_CONTRAST * around
            and _phase_locking(wave, frequencies_hz[tallest] / harmonic / fs_hz, harmonic)
            >= FUNDAMENTAL_MIN_LOCKING
        ):
            return peak
    return tallest


def _phase_locking(wave: Wave, frequency: float, harmonic: int) -> float:
    """Near 1 if a tone (cycles per sample) keeps step with its harmonic, which noise does not."""
    length = min(round(3 / frequency), len(wave))
    segments = sliding_window_view(wave, length)[:: max(length // 4, 1)]
    segments = segments[np.isfinite(segments).all(axis=1)] * np.hanning(length)
    tone = np.exp(-2j * np.pi * frequency * np.arange(length))
    low, high = (segments * tone).sum(axis=1), (segments * tone**harmonic).sum(axis=1)
    coupling = np.abs(low) * np.exp(1j * harmonic * np.angle(low)) * high.conj()
    scale = np.sqrt(np.sum(np.abs(low) ** 2) * np.sum(np.abs(high) ** 2))
    return float(np.abs(coupling.sum()) / scale) if scale > 0 else 0.0
