"""The heart rate over time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from rppg_jax.eval.sampling import Wave, sample_rate_hz, tidy_samples
from rppg_jax.eval.vitals import MIN_RELIABLE_S, Vitals, measure_rate

Watch = Callable[[Iterable], Iterable]

WINDOW_S, STEP_S = 10.0, 1.0


@dataclass(frozen=True)
class RateSeries:
    """Heart rate over time: the mean in each window, with its 90% confidence interval.

    Values are NaN where there is too little signal.

    Attributes:
        times_s: The centre of each window, on the waveform's own clock.
    """

    times_s: Wave
    hr_bpm: Wave
    low_bpm: Wave
    high_bpm: Wave
    reliable: Bool[np.ndarray, "time"]


def rate_over_time(
    times_s: Wave,
    wave: Wave,
    window_s: float = WINDOW_S,
    step_s: float = STEP_S,
    *,
    watch: Watch = iter,
) -> RateSeries:
    """Estimate the heart rate in sliding windows, as `measure_vitals` does for each.

    A waveform shorter than `window_s` is one window. `step_s` is the stride, in seconds. `watch`
    wraps the loop over the windows, as `tqdm` does.
    """
    times_s, wave = tidy_samples(times_s, wave)

    def measure(part: slice) -> Vitals:
        return measure_rate(times_s[part], wave[part])[0]

    return in_windows(times_s, measure, window_s, step_s, watch)


def in_windows(
    times_s: Wave, measure: Callable[[slice], Vitals], window_s: float, step_s: float, watch: Watch
) -> RateSeries:
    """The series of what `measure` finds in each window of these rising times."""
    if not (MIN_RELIABLE_S <= window_s < np.inf and 0 < step_s < np.inf):
        cause = f"need a window of {MIN_RELIABLE_S:g} s or more, and a step over 0 s"
        raise ValueError(f"{cause}, not {window_s:g} s and {step_s:g} s")
    rows = []
    if len(times_s):
        elapsed_s = times_s - times_s[0]
        whole_s = elapsed_s[-1] + np.nan_to_num(1 / sample_rate_hz(times_s))
        window_s = min(window_s, whole_s)
        for start_s in watch(_starts_s(elapsed_s, whole_s - window_s, window_s, step_s)):
            first, stop = np.searchsorted(elapsed_s, [start_s - 1e-6, start_s + window_s - 1e-6])
            found = measure(slice(first, stop))
            if found.duration_s < MIN_RELIABLE_S / 2:
                found = Vitals()
            middle_s = times_s[0] + start_s + window_s / 2
            rows.append((middle_s, found.hr_bpm, *found.hr_interval_bpm, found.reliable))
    middles_s, hr_bpm, low_bpm, high_bpm, reliable = np.array(rows).reshape(-1, 5).T
    return RateSeries(middles_s, hr_bpm, low_bpm, high_bpm, reliable.astype(bool))


def _starts_s(elapsed_s: Wave, latest_s: float, window_s: float, step_s: float) -> Wave:
    """The start of each window that fits, but for those that lie wholly in a hole in the times."""
    holes = np.flatnonzero(np.diff(elapsed_s) > window_s)
    firsts_s = np.r_[0, elapsed_s[holes + 1] - window_s]
    lasts_s = np.minimum(np.r_[elapsed_s[holes], np.inf], latest_s + 0.01)
    spans = zip(np.ceil(firsts_s / step_s), lasts_s // step_s + 1, strict=True)
    return step_s * np.concatenate([np.arange(*span) for span in spans])
