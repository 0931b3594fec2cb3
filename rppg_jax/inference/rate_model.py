"""Vitals from a model that outputs a heart rate, and no waveform."""

import numpy as np

from rppg_jax.eval import RateSeries, Vitals
from rppg_jax.eval.sampling import Wave, sample_rate_hz
from rppg_jax.eval.series import in_windows
from rppg_jax.inference.trust import CONSTANT, FaceVitals
from rppg_jax.inference.waveform import Waveform

UNCHECKED = "the model outputs no waveform, so its heart rate cannot be checked"


def _mean_rate(times_s: Wave, rates_bpm: Wave) -> Vitals:
    """Rates that are all zero stand for a constant output."""
    known = rates_bpm[np.isfinite(rates_bpm)]
    return Vitals(
        hr_bpm=float(known.mean()) if known.any() else np.nan,
        quality=np.nan,
        duration_s=float(np.nan_to_num(len(known) / sample_rate_hz(times_s))),
        doubt=UNCHECKED if known.any() else CONSTANT,
    )


def rate_vitals(waveform: Waveform, rates_bpm: Wave) -> FaceVitals:
    vitals = _mean_rate(waveform.times_s, rates_bpm)
    return FaceVitals(**vars(vitals), face_coverage=float(waveform.has_face.mean()))


def rate_series(times_s: Wave, rates_bpm: Wave, window_s: float, step_s: float) -> RateSeries:
    return in_windows(
        times_s, lambda part: _mean_rate(times_s[part], rates_bpm[part]), window_s, step_s, iter
    )
