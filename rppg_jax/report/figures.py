"""The report's figures. Call these inside `rendering.figure_style`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rppg_jax.report.breakdown import Breakdown, Cell
from rppg_jax.report.entries import Entry, printable, scored_rows
from rppg_jax.report.statistics import LIMITS_SD, Estimate, limits_of_agreement

MARKERS = "osD^vP"
GUIDE = "#6b7280"
WIDTH_IN = 6.8
# More points than this are drawn as one picture, so that a figure's size has a bound.
MAX_VECTOR_POINTS = 300
MAX_NAME_LETTERS = 44


def _short(name: str, most: int = MAX_NAME_LETTERS) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _name(entry: Entry) -> str:
    return _short(entry.label) + entry.title.removeprefix(entry.label)


def _span(values: np.ndarray, least: float) -> tuple[float, float]:
    """A range with a margin around the finite values."""
    low, high = np.nanmin(values), np.nanmax(values)
    margin = max(0.08 * (high - low), least / 2)
    return low - margin, high + margin


def _points(axes: Axes, x: np.ndarray, y: np.ndarray, entry: Entry) -> None:
    many = len(x) > MAX_VECTOR_POINTS
    size, alpha = (7, 0.35) if many else (24, 0.75)
    axes.scatter(x, y, size, entry.colour, alpha=alpha, linewidths=0, rasterized=many, zorder=3)


def _against_truth(
    axes: Axes, pairs: np.ndarray, span: tuple[float, float], what: str, entry: Entry
) -> None:
    axes.plot(span, span, color=GUIDE, linewidth=0.8)
    _points(axes, pairs[:, 0], pairs[:, 1], entry)
    axes.set(xlim=span, ylim=span, xlabel=f"True {what}", ylabel=f"Predicted {what}")


def _two_panels(entry: Entry) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure((WIDTH_IN, 3.4), layout="constrained")
    figure.suptitle(_name(entry), fontweight="bold")
    return figure, figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})


def _rates_bpm(entry: Entry) -> np.ndarray:
    rows = scored_rows(entry.scores)
    return np.reshape([(row.true_bpm, row.predicted_bpm) for row in rows], (-1, 2))


def agreement_figures(entries: Sequence[Entry]) -> dict[int, Figure]:
    """A scatter and a Bland-Altman plot of each result that has rates, all on the same axes."""
    rates = {at: pairs for at, entry in enumerate(entries) if len(pairs := _rates_bpm(entry))}
    if not rates:
        return {}
    limits = {at: limits_of_agreement(entries[at].scores) for at in rates}
    everyone = np.concatenate(list(rates.values()))
    rate_span = _span(everyone, 10)
    error_span = _span(np.r_[np.diff(everyone).ravel(), np.ravel(list(limits.values())), 0], 1)
    figures = {}
    for at, pairs in rates.items():
        figures[at], (scatter, differences) = _two_panels(entries[at])
        _against_truth(scatter, pairs, rate_span, "heart rate (bpm)", entries[at])
        _points(differences, pairs.mean(axis=1), np.diff(pairs).ravel(), entries[at])
        differences.set(xlim=rate_span, ylim=error_span, xlabel="Mean of predicted and true (bpm)")
        differences.set_ylabel("Predicted minus true (bpm)")
        for level, style in zip(limits[at], ("-", "--", "--"), strict=True):
            if np.isfinite(level):
                differences.axhline(level, color=GUIDE, linewidth=0.9, linestyle=style)
        bias, low, high = limits[at]
        reach = f", ±{LIMITS_SD} SD: {low:+z.1f} to {high:+z.1f}" if np.isfinite(low) else ""
        differences.set_title(f"Bias {bias:+z.1f}{reach}")
        scatter.set_title(f"n = {len(pairs):,}")
    return figures


def _hrv_ms(entry: Entry, key: str) -> np.ndarray:
    rows = entry.scores.recordings
    values = [(getattr(row.true_hrv, key), getattr(row.predicted_hrv, key)) for row in rows]
    pairs = np.reshape(values, (-1, 2))
    return pairs[np.isfinite(pairs).all(axis=1)]


def hrv_figures(entries: Sequence[Entry]) -> dict[int, Figure]:
    """Predicted against true SDNN and RMSSD, of each result that has them."""
    panels = {at: _two_panels(entry) for at, entry in enumerate(entries) if entry.scores.hrv.count}
    for side, (key, what) in enumerate({"sdnn_ms": "SDNN (ms)", "rmssd_ms": "RMSSD (ms)"}.items()):
        pairs = {at: _hrv_ms(entries[at], key) for at in panels}
        top_ms = max((1.08 * each.max() + 1 for each in pairs.values()), default=0)
        for at, (_, axes) in panels.items():
            _against_truth(axes[side], pairs[at], (0, top_ms), what, entries[at])
    return {at: figure for at, (figure, _) in panels.items()}


def _intervals(axes: Axes, estimates: Sequence[Estimate], places: ArrayLike, of: Entry) -> Artist:
    value, low, high = np.transpose(estimates)
    reach = np.maximum(np.nan_to_num([value - low, high - value]), 0)
    marker = MARKERS[of.index % len(MARKERS)]
    return axes.errorbar(
        value, places, xerr=reach, fmt=marker, color=of.colour, markersize=4.5, clip_on=False
    ).lines[0]


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="MAE per video (bpm), with 95% CI")
    axes.set_xlim(left=0)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def mae_figure(entries: Sequence[Entry], estimates: Sequence[Estimate]) -> Figure:
    figure = Figure((WIDTH_IN, 0.7 + 0.3 * len(entries)), layout="constrained")
    axes = figure.subplots()
    for at, estimate in enumerate(estimates):
        _intervals(axes, [estimate], [at], entries[at])
    _name_rows(axes, [_name(entry) for entry in entries])
    return figure


def _group_name(name: str, cells: Sequence[Cell]) -> str:
    drawn = [cell.scored for cell in cells if cell.scored] or [0]
    counts = sorted({min(drawn), max(drawn)})
    return f"{_short(name, 28)} (n = {' to '.join(map(str, counts))})"


def breakdown_figure(entries: Sequence[Entry], breakdown: Breakdown) -> Figure:
    count, rows = len(entries), len(breakdown.groups)
    names = [_name(entry) for entry in entries]
    columns = min(count, max(90 // (max(map(len, names)) + 8), 1))
    height_in = 0.95 + 0.2 * np.ceil(count / columns) + rows * (0.2 + 0.09 * count)
    figure = Figure((WIDTH_IN, height_in), layout="constrained")
    axes = figure.subplots()
    marks = [
        _intervals(
            axes,
            [cells[at].mae_bpm for cells in breakdown.groups.values()],
            np.arange(rows) + 0.7 * ((at + 0.5) / count - 0.5),
            entries[at],
        )
        for at in range(count)
    ]
    for row in range(0, rows, 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    _name_rows(axes, [_group_name(name, cells) for name, cells in breakdown.groups.items()])
    axes.set_title(_short(breakdown.name), fontweight="bold", fontsize="large")
    legend = figure.legend(marks, ["-"] * count, loc="outside lower center", ncols=columns)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # Given to `legend`, a name that starts with "_" would be dropped.
    return figure
