"""Scoring a model's other outputs than the pulse: a heart rate, and breathing."""

from dataclasses import replace

import numpy as np

from rppg_jax.eval.hrv import Hrv
from rppg_jax.eval.recording import CONSTANT_OUTPUT, RecordingScore
from rppg_jax.eval.sampling import Wave, is_flat, local_maxima, refine_peaks, resample_evenly
from rppg_jax.eval.spectrum import power_spectrum

BREATHING_BAND_HZ = (0.13, 0.5)
MIN_BREATHING_S = 20.0
BREATHING_GRID_HZ = 5.0


def with_predicted_rates(
    of_label: RecordingScore, times_s: Wave, rates_bpm: Wave
) -> RecordingScore:
    """From the label's score against itself, that of a model that gives a rate at each frame.

    Rates that are all zero stand for a constant output. Figures that need a wave are NaN.
    """
    elapsed_s, known = times_s - times_s[0], np.isfinite(rates_bpm)
    is_constant = not rates_bpm[known].any()

    def mean_bpm(start_s: float, end_s: float) -> float:
        within = known & (start_s <= elapsed_s) & (elapsed_s < end_s)
        return float(rates_bpm[within].mean()) if within.any() and not is_constant else np.nan

    windows = tuple(
        replace(each, predicted_bpm=mean_bpm(each.start_s, each.end_s), snr_db=np.nan, macc=np.nan)
        for each in of_label.windows
    )
    return replace(
        of_label,
        predicted_bpm=mean_bpm(0, np.inf),
        predicted_hrv=Hrv(),
        waveform_r=np.nan,
        snr_db=np.nan,
        macc=np.nan,
        windows=windows,
        skipped=CONSTANT_OUTPUT if is_constant and known.any() else of_label.skipped,
    )


def breathing_rate_bpm(
    times_s: Wave, wave: Wave, band_hz: tuple[float, float] = BREATHING_BAND_HZ
) -> float:
    """Breaths a minute, by the spectrum's highest peak in the band; NaN from under 20 s."""
    even = resample_evenly(times_s, wave, BREATHING_GRID_HZ)[1]
    if np.isfinite(even).sum() < MIN_BREATHING_S * BREATHING_GRID_HZ or is_flat(wave):
        return np.nan
    frequencies_hz, power = power_spectrum(even, BREATHING_GRID_HZ)
    peaks = local_maxima(power)
    peaks = peaks[(band_hz[0] <= frequencies_hz[peaks]) & (frequencies_hz[peaks] <= band_hz[1])]
    if not peaks.size:
        return np.nan
    return float(60 * frequencies_hz[1] * refine_peaks(power, peaks[np.argmax(power[peaks])]))
