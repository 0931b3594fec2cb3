"""How closely a prediction follows its reference: in rate, and in waveform."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rppg_jax.eval.filters import bandpass
from rppg_jax.eval.sampling import Wave, is_flat, resample_evenly, sample_rate_hz, tidy_samples

WAVEFORM_BAND_HZ = (0.6, 3.3)
WAVEFORM_MAX_LAG_FRAMES = 9


@dataclass(frozen=True)
class RateErrors:
    """Heart rate error metrics: MAE, RMSE, standard deviation, Pearson r and MAPE.

    Attributes:
        sd_bpm: The standard deviation of the signed error, dividing by `count`.
        count: The number of pairs that were scored.
        unanswered: The number of pairs with a true heart rate but no prediction. They are excluded
            from the other metrics.
        mape_percent: The mean absolute error, as a percentage of the true heart rate.
        snr_db: The mean SNR. This field, the mean `macc` and the standard errors (`se`, as
            rPPG-Toolbox defines them) are NaN except in the toolbox protocols.
    """

    mae_bpm: float = np.nan
    rmse_bpm: float = np.nan
    sd_bpm: float = np.nan
    pearson_r: float = np.nan
    count: int = 0
    unanswered: int = 0
    mape_percent: float = np.nan
    snr_db: float = np.nan
    macc: float = np.nan
    mae_se_bpm: float = np.nan
    rmse_se_bpm: float = np.nan
    mape_se_percent: float = np.nan
    pearson_se: float = np.nan
    snr_se_db: float = np.nan
    macc_se: float = np.nan


# Each figure of the Toolbox's table, and its standard error.
STANDARD_ERRORS = {
    "mae_bpm": "mae_se_bpm",
    "rmse_bpm": "rmse_se_bpm",
    "mape_percent": "mape_se_percent",
    "pearson_r": "pearson_se",
    "snr_db": "snr_se_db",
    "macc": "macc_se",
}


def pearson_r(first: Wave, second: Wave) -> float:
    """Correlation over the pairs in which both are finite; NaN if either is constant."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    if len(first) < 2 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return np.nan
    first, second = first - first.mean(), second - second.mean()
    scale = np.sqrt(np.sum(first**2)) * np.sqrt(np.sum(second**2))
    return float(np.clip(np.sum(first * second) / scale, -1, 1))


def rate_errors(predicted_bpm: ArrayLike, true_bpm: ArrayLike) -> RateErrors:
    """Compute MAE, RMSE, MAPE, SD and Pearson r of paired heart rates; NaN means missing."""
    predicted, true = np.asarray(predicted_bpm, np.float64), np.asarray(true_bpm, np.float64)
    errors = (predicted - true)[np.isfinite(predicted - true)]
    unanswered = int(np.isfinite(true).sum()) - len(errors)
    if not errors.size:
        return RateErrors(unanswered=unanswered)
    return RateErrors(
        mae_bpm=float(np.mean(np.abs(errors))),
        rmse_bpm=float(np.sqrt(np.mean(errors**2))),
        sd_bpm=float(np.std(errors)),
        pearson_r=pearson_r(predicted, true),
        count=len(errors),
        unanswered=unanswered,
        mape_percent=float(100 * np.mean(np.abs(errors / true[np.isfinite(predicted - true)]))),
    )


def toolbox_errors(predicted_bpm: Wave, true_bpm: Wave, snr_db: Wave, macc: Wave) -> RateErrors:
    """`rate_errors` with the rest of rPPG-Toolbox's table."""
    found, scored = rate_errors(predicted_bpm, true_bpm), np.isfinite(predicted_bpm - true_bpm)
    errors = np.abs(predicted_bpm - true_bpm)[scored]
    (snr, snr_se), (mean_macc, macc_se) = _mean_and_se(snr_db[scored]), _mean_and_se(macc[scored])
    freedom = found.count - 2
    return replace(
        found,
        snr_db=snr,
        macc=mean_macc,
        mae_se_bpm=_mean_and_se(errors)[1],
        rmse_se_bpm=_mean_and_se(errors**2)[1] ** 0.5,
        mape_se_percent=100 * _mean_and_se(errors / true_bpm[scored])[1],
        pearson_se=((1 - found.pearson_r**2) / freedom) ** 0.5 if freedom > 0 else np.nan,
        snr_se_db=snr_se,
        macc_se=macc_se,
    )


def _mean_and_se(values: Wave) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not values.size:
        return np.nan, np.nan
    return float(values.mean()), float(values.std() / np.sqrt(len(values)))


def on_shared_grid(
    times_s: Wave, predicted: Wave, reference: Wave, fs_hz: float
) -> tuple[Wave, Wave, Wave]:
    """Even times and both waves on them, with a gap wherever either has no signal."""
    predicted, reference = tidy_samples(times_s, predicted)[1], tidy_samples(times_s, reference)[1]
    times_s = tidy_samples(times_s, times_s)[0]
    both = np.isfinite(predicted) & np.isfinite(reference)
    grid_s, predicted = resample_evenly(times_s, np.where(both, predicted, np.nan), fs_hz)
    return grid_s, predicted, resample_evenly(times_s, np.where(both, reference, np.nan), fs_hz)[1]


def waveform_r(times_s: Wave, predicted: Wave, reference: Wave) -> float:
    """Compute the Pearson correlation between a predicted and a reference waveform.

    It is the highest signed r within 9 frames of lag, after a 0.6 to 3.3 Hz band-pass filter. Both
    waveforms are sampled at `times_s`. The result is NaN if either is flat or they never overlap.
    """
    fs_hz = sample_rate_hz(np.asarray(times_s, np.float64))
    if np.isnan(fs_hz):
        return np.nan
    _, predicted, reference = on_shared_grid(times_s, predicted, reference, fs_hz)
    return even_waveform_r(predicted, reference, fs_hz)


def even_waveform_r(predicted: Wave, reference: Wave, fs_hz: float) -> float:
    """`waveform_r` of two waves from `on_shared_grid`."""
    reach = WAVEFORM_MAX_LAG_FRAMES
    if is_flat(predicted) or is_flat(reference) or np.isfinite(predicted).sum() <= 3 * reach:
        return np.nan
    both = bandpass(np.stack([predicted, reference]), fs_hz, *WAVEFORM_BAND_HZ)
    # Gaps are widened so that no lag pairs samples from their two sides.
    both = np.repeat(both, np.where(np.isnan(predicted), reach, 1), axis=1)
    padded = np.pad(both[0], reach, constant_values=np.nan)
    return float(np.fmax.reduce(_r_by_lag(padded, both[1])))


def _r_by_lag(longer: Wave, shorter: Wave) -> Wave:
    """`pearson_r` of `shorter` with each segment of `longer`. Their means must be near zero."""
    first, second = np.nan_to_num(longer), np.nan_to_num(shorter)
    has_first, has_second = np.isfinite(longer) * 1.0, np.isfinite(shorter) * 1.0
    count = np.correlate(has_first, has_second)
    sums = np.correlate(first, has_second), np.correlate(has_first, second)
    squares = np.correlate(first**2, has_second), np.correlate(has_first, second**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        spreads = np.sqrt(np.array(squares) - np.array(sums) ** 2 / count)
        r = (np.correlate(first, second) - sums[0] * sums[1] / count) / spreads.prod(axis=0)
    return np.where((count > 1) & np.isfinite(r), r.clip(-1, 1), np.nan)
