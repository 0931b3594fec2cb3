"""Heart rate, HRV, signal quality and error metrics from pulse waveforms, in NumPy only.

NaN in a waveform marks missing signal.
"""

from rppg_jax.compat import keep_old_names
from rppg_jax.eval.agreement import RateErrors, rate_errors, waveform_r
from rppg_jax.eval.beats import Beats, find_beats
from rppg_jax.eval.filters import bandpass, detrend
from rppg_jax.eval.hrv import Hrv, measure_hrv
from rppg_jax.eval.protocols import PROTOCOLS, Protocol
from rppg_jax.eval.reading import Reading
from rppg_jax.eval.recording import RecordingScore, WindowScore, score_recording
from rppg_jax.eval.scores import HrvErrors, Scores
from rppg_jax.eval.series import RateSeries, rate_over_time
from rppg_jax.eval.spectrum import fft_rate_bpm, snr_db, welch_rate_bpm
from rppg_jax.eval.vitals import Vitals, measure_rate, measure_vitals

__all__ = [
    "PROTOCOLS",
    "Beats",
    "Hrv",
    "HrvErrors",
    "Protocol",
    "RateErrors",
    "RateSeries",
    "Reading",
    "RecordingScore",
    "Scores",
    "Vitals",
    "WindowScore",
    "bandpass",
    "detrend",
    "fft_rate_bpm",
    "find_beats",
    "measure_hrv",
    "measure_rate",
    "measure_vitals",
    "rate_errors",
    "rate_over_time",
    "score_recording",
    "snr_db",
    "waveform_r",
    "welch_rate_bpm",
]
keep_old_names(__name__)
