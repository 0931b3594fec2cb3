"""The pictures that `predict --plot`, `vitals --plot` and `demo` save."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from rppg_jax.data.result import ResultRecording
from rppg_jax.eval import RateSeries, Scores, Vitals, bandpass
from rppg_jax.eval.sampling import Wave
from rppg_jax.report.rendering import save_figure
from rppg_jax.utils.errors import InputError

SHOWN_S = 10.0
DPI = 120


def require_picture_name(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(path, "is not an image file name; end it in .png, .pdf or .svg")


def plot_pulse(
    times_s: Wave,
    wave: Wave,
    vitals: Vitals,
    series: RateSeries,
    name: str,
    path: Path,
    overwrite: bool = False,
) -> None:
    """The whole wave, the rate over time with its interval, and the wave's first seconds."""
    figure = Figure((10, 5), layout="constrained")
    figure.suptitle(_verdict(vitals, name), parse_math=False, fontsize="medium")
    whole, rates, opening = figure.subplots(3, height_ratios=(1, 1.6, 1))
    elapsed_s = times_s - times_s[0]
    start_s = elapsed_s[np.isfinite(wave).argmax()]
    first = (elapsed_s >= start_s) & (elapsed_s <= start_s + SHOWN_S)
    for axes, shown in ((whole, slice(None)), (opening, first)):
        axes.plot(*_broken_at_holes(elapsed_s[shown], wave[shown], 0.5), linewidth=1)
        axes.set(ylabel="pulse")
        axes.margins(x=0)
    opening.set(xlabel="time (s)", ylabel=f"first {SHOWN_S:g} s")
    rates.sharex(whole)
    _draw_rates(rates, replace(series, times_s=series.times_s - times_s[0]))
    save_figure(figure, path, overwrite, DPI)


def _verdict(vitals: Vitals, name: str) -> str:
    interval = "90% interval {:.1f} to {:.1f}".format(*vitals.hr_interval_bpm)
    rate = (
        f"{vitals.hr_bpm:.1f} bpm ({interval})" if np.isfinite(vitals.hr_bpm) else "no heart rate"
    )
    if vitals.reliable:
        return f"{name}: {rate}, reliable"
    return f"{name}: {rate}, unreliable\n{textwrap.fill(vitals.doubt or '', 125)}"


def _broken_at_holes(times_s: Wave, values: Wave, hole_s: float) -> tuple[Wave, Wave]:
    """Times and values with a NaN in each hole, so that no line crosses it."""
    holes = np.flatnonzero(np.diff(times_s) > hole_s) + 1
    return np.insert(times_s, holes, times_s[holes]), np.insert(values, holes, np.nan)


def _draw_rates(axes: Axes, series: RateSeries) -> None:
    hole_s = 1.5 * np.diff(series.times_s).min(initial=np.inf)
    times_s, hr_bpm = _broken_at_holes(series.times_s, series.hr_bpm, hole_s)
    low_bpm, high_bpm = [
        _broken_at_holes(series.times_s, bpm, hole_s)[1]
        for bpm in (series.low_bpm, series.high_bpm)
    ]
    if len(times_s) == 1:  # A band needs two points.
        axes.vlines(times_s, low_bpm, high_bpm, alpha=0.25, linewidth=12, label="90% interval")
    else:
        axes.fill_between(times_s, low_bpm, high_bpm, alpha=0.25, linewidth=0, label="90% interval")
    axes.plot(times_s, hr_bpm, linewidth=1)
    for chosen, style, label in (
        (series.reliable, ".C0", "reliable"),
        (~series.reliable, "xC3", "unreliable"),
    ):
        if chosen.any():
            axes.plot(
                series.times_s[chosen], series.hr_bpm[chosen], style, markersize=4, label=label
            )
    if series.reliable.mean() > 0.5:  # A few wide intervals must not flatten the rest.
        low_bpm, high_bpm = series.low_bpm[series.reliable], series.high_bpm[series.reliable]
        axes.set_ylim(low_bpm.min() - 5, high_bpm.max() + 5)
    axes.set(ylabel="heart rate (bpm)")
    axes.margins(x=0)
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, fontsize="small", frameon=False
    )


def plot_comparison(
    scores: Mapping[str, Scores], examples: Mapping[str, ResultRecording], title: str, path: Path
) -> None:
    """A row for each method: its wave beside the truth on one recording, and its rates on all."""
    figure = Figure((11, 2.3 * len(scores)), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(len(scores), 2, width_ratios=(3.2, 1), squeeze=False)
    for (waves, rates), (method, scored) in zip(grid, scores.items(), strict=True):
        example = examples[method]
        fps = 1 / np.median(np.diff(example.times_s))
        shown = example.times_s <= example.times_s[0] + SHOWN_S
        for wave, label, colour in (
            (example.label, "truth", "0.6"),
            (example.predict, method, "C0"),
        ):
            passed = bandpass(wave, fps, 0.6, 4.0)[shown]
            waves.plot(
                example.times_s[shown], passed / np.nanstd(passed), label=label, color=colour
            )
        waves.set(xlabel="time (s)", yticks=[])
        waves.legend(loc="upper right", ncols=2)
        pairs = np.array([(row.true_bpm, row.predicted_bpm) for row in scored.recordings])
        rates.axline((60, 60), slope=1, color="0.8", zorder=0)
        rates.scatter(*pairs.T, s=14)
        rates.set(
            xlabel="reference (bpm)", ylabel="predicted (bpm)", xlim=(30, 180), ylim=(30, 180)
        )
    save_figure(figure, path, overwrite=True, dpi=DPI)
