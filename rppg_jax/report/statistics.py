"""How sure the figures are. Subjects are resampled whole: one person's recordings are alike."""

import itertools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from rppg_jax.eval import RecordingScore, Scores
from rppg_jax.report.entries import Entry, error_bpm, scored_rows, subject

RESAMPLES = 4000
CONFIDENCE_PERCENT = 95
LIMITS_SD = 1.96
# With fewer subjects, percentile intervals are much too narrow to rank two results by.
FEW_SUBJECTS = 10
ALL_PAIRS_UP_TO = 6
_DRAWS_AT_ONCE = 1 << 20

Means = Float[np.ndarray, "column resample"]
Level = Literal["video", "window", "breathing"]


class Estimate(NamedTuple):
    """A figure and its interval, which is NaN with fewer than two subjects."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


class RateEstimates(NamedTuple):
    mae_bpm: Estimate
    rmse_bpm: Estimate
    sd_bpm: Estimate
    pearson_r: Estimate
    mape_percent: Estimate


class Limits(NamedTuple):
    """Bland and Altman's mean difference and limits of agreement."""

    bias_bpm: float = np.nan
    low_bpm: float = np.nan
    high_bpm: float = np.nan


class Difference(NamedTuple):
    """The second result's MAE less the first's, over the recordings that both scored."""

    first: Entry
    second: Entry
    mae_bpm: Estimate
    recordings: int
    subjects: int


def bootstrap(
    subjects: Sequence[str],
    columns: ArrayLike,
    seed: int,
    statistics: Sequence[Callable[[Means], np.ndarray]] = (),
) -> list[Estimate]:
    """Percentile intervals of the means of `columns` (a value per row), or of functions of them.

    Rows with a NaN are left out. Only each subject's sums are resampled, so rows cost nothing.
    """
    values = np.atleast_2d(np.asarray(columns, np.float64))
    statistics = statistics or [itemgetter(at) for at in range(len(values))]
    kept = np.isfinite(values).all(axis=0)
    if not kept.any():
        return [Estimate()] * len(statistics)
    owner = np.unique(np.asarray(subjects)[kept], return_inverse=True)[1]
    rows = np.bincount(owner)
    sums = np.array([np.bincount(owner, column) for column in values[:, kept]])
    whole = sums.sum(axis=1, keepdims=True) / rows.sum()
    resampled = _resampled_means(sums, rows, seed) if len(rows) > 1 else whole * np.nan
    return [Estimate(float(each(whole)[0]), *_interval(each(resampled))) for each in statistics]


def _resampled_means(
    sums: Float[np.ndarray, "column subject"], rows: np.ndarray, seed: int
) -> Means:
    rng = np.random.default_rng(seed)
    at_once = max(_DRAWS_AT_ONCE // len(rows), 1)
    means = []
    for done in range(0, RESAMPLES, at_once):
        drawn = rng.integers(len(rows), size=(min(at_once, RESAMPLES - done), len(rows)))
        means.append(np.array([one[drawn].sum(axis=1) for one in sums]) / rows[drawn].sum(axis=1))
    return np.concatenate(means, axis=1)


def _interval(resampled: np.ndarray) -> tuple[float, float]:
    finite = resampled[np.isfinite(resampled)]
    tail = (100 - CONFIDENCE_PERCENT) / 2
    low, high = np.percentile(finite, (tail, 100 - tail)) if finite.size else (np.nan, np.nan)
    return float(low), float(high)


def mean_of(
    rows: Sequence[RecordingScore], value: Callable[[RecordingScore], float], seed: int
) -> Estimate:
    values = [value(row) for row in rows]
    return bootstrap([subject(row) for row in rows], values, seed)[0]


def mae_bpm(rows: Sequence[RecordingScore], seed: int) -> Estimate:
    return mean_of(rows, lambda row: abs(error_bpm(row)), seed)


def rate_estimates(scores: Scores, level: Level, seed: int) -> RateEstimates:
    """The errors that `scores` has under that name, with intervals."""

    def pairs(row: RecordingScore) -> list[tuple[float, float]]:
        if level == "window":
            return [(window.predicted_bpm, window.true_bpm) for window in row.windows]
        breaths_bpm = row.predicted_breaths_bpm, row.true_breaths_bpm
        return [(row.predicted_bpm, row.true_bpm) if level == "video" else breaths_bpm]

    owners = [subject(row) for row in scores.recordings for _ in pairs(row)]
    read, true = np.reshape([pair for row in scores.recordings for pair in pairs(row)], (-1, 2)).T
    error = read - true
    columns = [abs(error), error, error**2, read, read**2, true, true**2, read * true]
    statistics = [lambda means: means[0], lambda means: np.sqrt(means[2]), _sd, _pearson_r]
    found = bootstrap(owners, columns, seed, statistics)
    found += bootstrap(owners, 100 * abs(error) / true, seed)
    return RateEstimates(*found)


def _sd(means: Means) -> np.ndarray:
    return np.sqrt(np.maximum(means[2] - means[1] ** 2, 0))


def _pearson_r(means: Means) -> np.ndarray:
    read, read_squared, true, true_squared, product = means[3:]
    variances = np.array([read_squared - read**2, true_squared - true**2])
    variances[variances < 1e-9] = np.nan  # All that rounding leaves of a constant rate.
    return np.clip((product - read * true) / np.sqrt(variances.prod(axis=0)), -1, 1)


def limits_of_agreement(scores: Scores) -> Limits:
    """The mean error, and 1.96 sample standard deviations to either side of it."""
    errors = np.array([error_bpm(row) for row in scored_rows(scores)])
    if len(errors) < 2:
        return Limits(*errors)
    bias, reach = float(errors.mean()), LIMITS_SD * float(errors.std(ddof=1))
    return Limits(bias, bias - reach, bias + reach)


def paired_difference(first: Entry, second: Entry, seed: int) -> Difference | None:
    """None if they share no recording. A name is not enough: the reference pulse must match too."""
    others = {row.name: row for row in scored_rows(first.scores)}
    shared = [
        row
        for row in scored_rows(second.scores)
        if row.name in others and first.label_digests[row.name] == second.label_digests[row.name]
    ]
    if not shared:
        return None
    gap = mean_of(shared, lambda row: abs(error_bpm(row)) - abs(error_bpm(others[row.name])), seed)
    return Difference(first, second, gap, len(shared), len({subject(row) for row in shared}))


def paired_differences(entries: Sequence[Entry], seed: int) -> list[Difference]:
    """Of every pair; with many results, of each and the first that it shares recordings with."""
    most = None if len(entries) <= ALL_PAIRS_UP_TO else 1
    found: list[Difference] = []
    for at, second in enumerate(entries):
        pairs = (paired_difference(first, second, seed) for first in entries[:at])
        found += itertools.islice(filter(None, pairs), most)
    return found
