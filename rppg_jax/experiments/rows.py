"""From result files to a variant's figures: their spread over seeds, and a paired interval."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from rppg_jax.compat import unpacks_to
from rppg_jax.experiments.design import Variant
from rppg_jax.report.entries import Entry, subject
from rppg_jax.report.statistics import bootstrap

Level = Literal["video", "window"]
# The figures that a table can show, and their titles.
TITLES = {
    "mae_bpm": "MAE",
    "rmse_bpm": "RMSE",
    "pearson_r": "Rate r",
    "sd_bpm": "SD",
    "waveform_r": "Wave r",
    "mape_percent": "MAPE %",
    "snr_db": "SNR dB",
}


class Spread(NamedTuple):
    """The mean and sample standard deviation of a metric over seeds (`sd` is NaN for one)."""

    mean: float
    sd: float

    def text(self, decimals: int = 2) -> str:
        """Format as `mean ± sd`, or as the mean alone if there is no variation."""
        if np.isnan(self.mean):
            return "-"
        return f"{self.mean:z.{decimals}f}" + (f" ± {self.sd:.{decimals}f}" if self.sd > 0 else "")

    def __str__(self) -> str:
        return self.text()

    def overlaps(self, other: "Spread") -> bool:
        """Return whether the two ranges of mean ± standard deviation overlap."""
        return bool(abs(self.mean - other.mean) <= self.sd + other.sd)


class Difference(NamedTuple):
    """A row's MAE minus its reference row's, with a 95% confidence interval over subjects.

    It is computed on the recordings that both scored.
    """

    mae_bpm: float
    low_bpm: float
    high_bpm: float
    subjects: int

    def __str__(self) -> str:
        interval = f" ({self.low_bpm:+z.2f} to {self.high_bpm:+z.2f})"
        return f"{self.mae_bpm:+z.2f}{interval if self.subjects > 1 else ''}"


@unpacks_to(5)
class Row(NamedTuple):
    """One variant's results, over the seeds that finished every fold.

    Attributes:
        figures: The metrics by name: `mae_bpm`, `rmse_bpm`, `pearson_r`, `waveform_r` and so on.
        scored: How many videos or windows were scored, in the worst seed.
        unanswered: How many had a label but no estimate, in the worst seed.
        difference: The MAE difference from the reference row. None for that row itself, and for a
            row that shares no recording with it.
        results: The result files, by seed and then by fold.
        runs: The run folders, in the same order; empty for what was not trained.
        failures: The cause of each run that failed.
    """

    variant: Variant
    figures: dict[str, Spread]
    scored: int
    unanswered: int
    skipped_recordings: int
    difference: Difference | None = None
    results: tuple[tuple[Path, ...], ...] = ()
    runs: tuple[tuple[Path, ...], ...] = ()
    failures: tuple[str, ...] = ()


# A variant's scored result files, by seed and then by fold.
Scored = Sequence[Sequence[Entry]]


def summarize(variant: Variant, scored: Scored, level: Level) -> Row:
    summaries = []
    for folds in scored:
        recordings = tuple(each for fold in folds for each in fold.scores.recordings)
        summary = replace(folds[0].scores, recordings=recordings).summary()
        skipped = sum(each.skipped is not None for each in recordings)
        summaries.append(summary | summary[level] | {"skipped": skipped})

    def of(key: str) -> list:
        return [summary[key] for summary in summaries]

    return Row(
        variant,
        {key: _spread(of(key)) for key in TITLES},
        min(of("count"), default=0),
        max(of("unanswered"), default=0),
        max(of("skipped"), default=0),
    )


def _spread(values: Sequence[float]) -> Spread:
    mean = float(np.mean(values)) if values else np.nan
    return Spread(mean, float(np.std(values, ddof=1).round(9)) if len(values) > 1 else np.nan)


def paired_difference(scored: Scored, reference: Scored, level: Level) -> Difference | None:
    """Each video's or window's error is averaged over seeds; then subjects are resampled whole."""
    ours, theirs = _mean_errors(scored, level), _mean_errors(reference, level)
    shared = [key for key in ours if key in theirs]
    if not shared:
        return None
    subjects = [key[0] for key in shared]
    gaps = [ours[key] - theirs[key] for key in shared]
    (gap,) = bootstrap(subjects, gaps, seed=0)
    return Difference(*gap, len(set(subjects)))


def _mean_errors(scored: Scored, level: Level) -> Mapping[tuple, float]:
    """By subject, recording and window. Two recordings are one only if their labels match too."""
    errors: dict[tuple, list[float]] = {}
    for entry in (entry for folds in scored for entry in folds):
        for recording in entry.scores.recordings:
            who = subject(recording), recording.name, entry.label_digests.get(recording.name)
            rates = (
                {(w.start_s, w.end_s): w.predicted_bpm - w.true_bpm for w in recording.windows}
                if level == "window"
                else {(0.0, np.inf): recording.predicted_bpm - recording.true_bpm}
            )
            for span, error in rates.items():
                if np.isfinite(error):
                    errors.setdefault((*who, span), []).append(abs(error))
    return {key: float(np.mean(values)) for key, values in errors.items()}
