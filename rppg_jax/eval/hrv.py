"""Time-domain heart-rate variability."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

MIN_INTERVALS = 5


@dataclass(frozen=True)
class Hrv:
    """Time-domain heart rate variability: SDNN, RMSSD and pNN50. NaN where unavailable."""

    sdnn_ms: float = np.nan
    rmssd_ms: float = np.nan
    pnn50_percent: float = np.nan


def measure_hrv(intervals_ms: Float[np.ndarray, "interval"]) -> Hrv:
    """Compute SDNN, RMSSD and pNN50 from successive inter-beat intervals in milliseconds.

    NaN marks an excluded interval; no successive difference is taken across it.
    """
    intervals_ms = np.asarray(intervals_ms, np.float64)
    normal_ms = intervals_ms[np.isfinite(intervals_ms)]
    if len(normal_ms) < MIN_INTERVALS:
        return Hrv()
    sdnn_ms = float(np.std(normal_ms, ddof=1))
    changes_ms = np.diff(intervals_ms)
    changes_ms = changes_ms[np.isfinite(changes_ms)]
    if len(changes_ms) < MIN_INTERVALS - 1:
        return Hrv(sdnn_ms)
    rmssd_ms = float(np.sqrt(np.mean(changes_ms**2)))
    return Hrv(sdnn_ms, rmssd_ms, float(100 * np.mean(np.abs(changes_ms) > 50)))
