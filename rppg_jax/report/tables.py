"""The report's tables."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from rppg_jax.eval import RecordingScore
from rppg_jax.eval.sampling import true_runs
from rppg_jax.report import statistics, traces
from rppg_jax.report.breakdown import Breakdown
from rppg_jax.report.entries import Entry, error_bpm, scored_rows, subject, worst_first
from rppg_jax.report.markup import NO_FIGURE, Html, counted, join, name_of, number, table, tag
from rppg_jax.report.statistics import Difference, Estimate

WORST_SHOWN = 5
GLIMPSE_S = 10
GLIMPSE_POINTS = 300
RECORDING_HEADER = ("True (bpm)", "Predicted (bpm)", "Error (bpm)", "Waveform r", "SNR (dB)")


def _estimate(estimate: Estimate, digits: int = 2, signed: bool = False) -> Html:
    value, low, high = (number(each, digits, signed) for each in estimate)
    interval = tag("small", f"{low} to {high}") if np.isfinite(estimate.low) else None
    return join(tag("b", value), " ", interval)


def files_table(entries: Sequence[Entry]) -> Html:
    def row(entry: Entry) -> list[object]:
        scored = scored_rows(entry.scores)
        counts = len({subject(one) for one in scored}), len(scored), len(entry.scores.skipped)
        files = entry.path.name, entry.dataset_name or NO_FIGURE
        return [name_of(entry), *files, *(f"{count:,}" for count in counts)]

    header = ["Result", "File", "Dataset", "Subjects scored", "Recordings scored", "Skipped"]
    return table(header, map(row, entries), texts=3)


def rates_table(entries: Sequence[Entry], level: statistics.Level, seed: int) -> Html:
    breathing = level == "breathing"  # Its papers give the MAPE.

    def row(entry: Entry) -> list[object]:
        mae, rmse, sd, pearson_r, mape = statistics.rate_estimates(entry.scores, level, seed)
        tally = getattr(entry.scores, level)
        cells = [*map(_estimate, (mae, rmse, mape if breathing else sd)), _estimate(pearson_r, 3)]
        return [name_of(entry), *cells, f"{tally.count:,}", f"{tally.unanswered:,}"]

    errors = ["MAE (bpm)", "RMSE (bpm)", "MAPE (%)" if breathing else "SD (bpm)", "Pearson r"]
    return table(["Result", *errors, "Count", "No estimate"], map(row, entries))


def differences_table(differences: Sequence[Difference]) -> Html:
    def row(pair: Difference) -> list[object]:
        _, low, high = pair.mae_bpm
        reading = "A is better" if low > 0 else "B is better" if high < 0 else "not significant"
        names = name_of(pair.first), name_of(pair.second)
        counts = f"{pair.recordings:,}", f"{pair.subjects:,}"
        reading = reading if pair.subjects >= statistics.FEW_SUBJECTS else "too few subjects"
        return [*names, reading, _estimate(pair.mae_bpm, signed=True), *counts]

    header = ["A", "B", "Reading", "MAE of B minus A (bpm)", "Recordings", "Subjects"]
    return table(header, map(row, differences), texts=3)


def limits_table(entries: Sequence[Entry]) -> Html:
    def row(entry: Entry) -> list[object]:
        limits = statistics.limits_of_agreement(entry.scores)
        return [name_of(entry), *(number(each, signed=True) for each in limits)]

    header = ["Result", "Bias (bpm)", "Lower limit (bpm)", "Upper limit (bpm)"]
    return table(header, map(row, entries))


def hrv_table(entries: Sequence[Entry], seed: int) -> Html:
    keys = ("sdnn_ms", "rmssd_ms", "pnn50_percent")

    def errors(row: RecordingScore) -> list[float]:
        return [abs(getattr(row.predicted_hrv, key) - getattr(row.true_hrv, key)) for key in keys]

    def row(entry: Entry) -> list[object]:
        rows, tally = entry.scores.recordings, entry.scores.hrv
        columns = np.reshape([errors(one) for one in rows], (-1, len(keys))).T
        found = statistics.bootstrap([subject(one) for one in rows], columns, seed)
        cells = [_estimate(each, 1) for each in found]
        return [name_of(entry), *cells, f"{tally.count:,}", f"{tally.unanswered:,}"]

    header = ["SDNN MAE (ms)", "RMSSD MAE (ms)", "pNN50 MAE (%)", "Count", "No estimate"]
    return table(["Result", *header], map(row, entries))


def waveform_table(entries: Sequence[Entry], seed: int) -> Html:
    def row(entry: Entry) -> list[object]:
        means = [
            _estimate(statistics.mean_of(entry.scores.recordings, attrgetter(key), seed), digits)
            for key, digits in {"waveform_r": 3, "snr_db": 1, "coverage": 3}.items()
        ]
        return [name_of(entry), *means]

    return table(["Result", "Waveform r", "SNR (dB)", "Coverage"], map(row, entries))


def breakdown_table(entries: Sequence[Entry], breakdown: Breakdown) -> Html:
    """A row for each group and result, so that any number of results fits."""
    rows = (
        [group, name_of(entry), _estimate(cell.mae_bpm), f"{cell.scored:,}", f"{cell.skipped:,}"]
        for group, cells in breakdown.groups.items()
        for entry, cell in zip(entries, cells, strict=True)
    )
    return table([breakdown.name, "Result", "MAE (bpm)", "Count", "Skipped"], rows, texts=2)


def recording_cells(row: RecordingScore) -> list[object]:
    """The figures that `RECORDING_HEADER` names."""
    rates = number(row.true_bpm, 1), number(row.predicted_bpm, 1)
    error = tag("b", number(error_bpm(row), 1, signed=True))
    return [*rates, error, number(row.waveform_r), number(row.snr_db, 1)]


def worst_table(entry: Entry) -> Html:
    worst = [one for one in worst_first(entry.scores)[:WORST_SHOWN] if one.skipped is None]
    rows = ([one.name, _preview(entry, one.name), *recording_cells(one)] for one in worst)
    return table(["Recording", f"First {GLIMPSE_S} s", *RECORDING_HEADER], rows, texts=2)


def _preview(entry: Entry, name: str) -> Html:
    """The start of both waves, from the first frame with signal in both, or else in the label."""
    waves = traces.read_waves(entry.path, name)
    times_s, predicted, true = waves.times_s, waves.predict, waves.label
    start_s = times_s[(np.isfinite(true) * (1 + np.isfinite(predicted))).argmax()]
    at_s = start_s + np.linspace(0, GLIMPSE_S, GLIMPSE_POINTS)
    lines = []
    for wave, stroke in ((true, "#9ca3af"), (predicted, entry.colour)):
        trace = traces.even_trace(times_s, wave)
        if not trace.times_s.size:  # The model outputs only a rate.
            continue
        shown = np.interp(at_s, trace.times_s, traces.drawn_wave(trace), np.nan, np.nan)
        heights = np.clip(20 - 7 * shown, 0, 40)
        runs = true_runs(np.isfinite(heights))
        points = [" ".join(f"{x},{heights[x]:.1f}" for x in range(r.start, r.stop)) for r in runs]
        lines += [tag("polyline", points=each, stroke=stroke) for each in points]
    return tag("svg", lines, viewBox=f"0 0 {GLIMPSE_POINTS} 40", class_="glimpse", role="img")


def skipped_list(entry: Entry) -> Html:
    """Every skipped recording, under its cause; long lists start folded."""
    by_cause = defaultdict(list)
    for name, cause in entry.scores.skipped.items():
        by_cause[str(cause)].append(name)
    return join(
        [
            tag(
                "details",
                tag("summary", f"{counted(len(names), 'recording')}: {cause}"),
                tag("ul", [tag("li", name) for name in names], class_="names"),
                open="" if len(names) <= 20 else False,
            )
            for cause, names in sorted(by_cause.items(), key=lambda item: -len(item[1]))
        ]
    )
