"""rPPG-Toolbox's measures of a wave, equal to its own, without its matrices of length squared."""

import numpy as np

from rppg_jax.eval.sampling import Wave, is_flat, local_maxima

BAND_HZ = (0.6, 3.3)
SMOOTHNESS = 100.0
MIN_FRAMES = 10  # What its filter needs.

_SNR_HALF_WIDTH_HZ = 6 / 60
_COMMON_FPS = np.array([15, 20, 24, 25, 30, 35, 50, 60, 90, 120])
_NOMINAL_TOLERANCE = 0.05


def nominal_fps(measured_hz: float) -> float:
    """The common frame rate within 5%, else the nearest whole one: the Toolbox reads no times."""
    nearest = _COMMON_FPS[np.abs(_COMMON_FPS - measured_hz).argmin()]
    close = abs(measured_hz / nearest - 1) <= _NOMINAL_TOLERANCE
    return float(nearest if close else round(measured_hz))


def detrend_by_priors(wave: Wave, smoothness: float = SMOOTHNESS) -> Wave:
    """`wave - inv(I + smoothness**2 * D'D) @ wave` for second differences D (Tarvainen, 2002).

    With a first difference added to D at each end, the system is a convolution of the mirrored
    wave. Woodbury's identity then takes those two rows out again.
    """
    length = len(wave)
    ends = np.zeros((2, length))
    ends[0, :2] = ends[1, -2:] = smoothness, -smoothness
    given = np.vstack([wave - wave.mean(), ends])
    roughness = (2 * np.sin(np.pi * np.fft.rfftfreq(2 * length))) ** 4
    spectra = np.fft.rfft(np.hstack([given, given[:, ::-1]])) / (1 + smoothness**2 * roughness)
    solved = np.fft.irfft(spectra)[:, :length]
    correction = np.linalg.solve(np.eye(2) - ends @ solved[1:].T, ends @ solved[0])
    return given[0] - solved[0] - correction @ solved[1:]


def periodogram_rate_bpm(
    wave: Wave, fs_hz: float, low_hz: float, high_hz: float, *, check_harmonics: bool = False
) -> float:
    """The band's tallest bin, with no window, padded to a power of two."""
    _refuse_harmonics(check_harmonics)
    frequencies_hz, power = _periodogram(wave, fs_hz)
    band = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
    if is_flat(wave) or not band.any():
        return np.nan
    return float(60 * frequencies_hz[band][power[band].argmax()])


def peak_rate_bpm(
    wave: Wave, fs_hz: float, low_hz: float, high_hz: float, *, check_harmonics: bool = False
) -> float:
    """From the mean gap between all local maxima. The band acts through the filter before it."""
    _refuse_harmonics(check_harmonics)
    peaks = local_maxima(wave)
    return float(60 * fs_hz / np.diff(peaks).mean()) if len(peaks) > 1 else np.nan


def snr_db(wave: Wave, fs_hz: float, rate_bpm: float, low_hz: float, high_hz: float) -> float:
    """Power within 6 bpm of the rate and of its double, over the rest of the band."""
    frequencies_hz, power = _periodogram(wave, fs_hz)
    first, second = (
        (frequencies_hz >= at_hz - _SNR_HALF_WIDTH_HZ)
        & (frequencies_hz <= at_hz + _SNR_HALF_WIDTH_HZ)
        for at_hz in (rate_bpm / 60, 2 * (rate_bpm / 60))
    )
    rest = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz) & ~first & ~second
    signal, noise = power[first].sum() + power[second].sum(), power[rest].sum()
    if not noise:
        return 0.0
    return float(10 * np.log10(signal / noise)) if signal else np.nan


def macc(predicted: Wave, label: Wave) -> float:
    """The largest absolute correlation over all circular lags but the last."""
    first, second = predicted - predicted.mean(), label - label.mean()
    by_lag = np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(second).conj(), len(first))
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(min(np.abs(by_lag[:-1]).max() / scale, 1)) if scale else np.nan


def _periodogram(wave: Wave, fs_hz: float) -> tuple[Wave, Wave]:
    size = 1 << (len(wave) - 1).bit_length()
    power = np.abs(np.fft.rfft(wave, size)) ** 2
    power[[0, -1]] /= 2  # The other bins stand for a negative frequency too.
    return np.fft.rfftfreq(size, 1 / fs_hz), power


def _refuse_harmonics(check_harmonics: bool) -> None:
    if check_harmonics:
        raise ValueError("the toolbox protocols do not check for harmonics")
