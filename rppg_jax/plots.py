"""The pictures that `predict --plot` and `demo` save."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from rppg_jax.data.result import ResultRecording
from rppg_jax.errors import InputError
from rppg_jax.eval import Scores, bandpass
from rppg_jax.files import atomic_output

if TYPE_CHECKING:
    from rppg_jax.inference.measurement import Measurement

SHOWN_S = 10.0


def require_picture_name(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(path, "is not a picture's name; end it in .png, .pdf or .svg")


def _save(figure: Figure, path: Path, overwrite: bool) -> None:
    with atomic_output(path, overwrite) as partial:
        figure.savefig(partial, dpi=120)


def plot_measurement(found: "Measurement", name: str, path: Path, overwrite: bool = False) -> None:
    """The whole waveform, and under it the first seconds."""
    figure = Figure((10, 5), layout="constrained")
    verdict = "reliable" if found.reliable else f"not reliable: {found.doubt}"
    rate = f"{found.hr_bpm:.1f} bpm" if np.isfinite(found.hr_bpm) else "no rate"
    figure.suptitle(f"{name}: {rate} ({verdict})", parse_math=False)
    start_s = found.times_s[np.isfinite(found.bvp).argmax()]
    opening = (found.times_s >= start_s) & (found.times_s <= start_s + SHOWN_S)
    for axes, shown in zip(figure.subplots(2), (slice(None), opening), strict=True):
        axes.plot(found.times_s[shown], found.bvp[shown], linewidth=1)
        axes.set(xlabel="time (s)", ylabel="pulse")
    _save(figure, path, overwrite)


def plot_comparison(
    scores: Mapping[str, Scores],
    examples: Mapping[str, ResultRecording],
    title: str,
    path: Path,
    overwrite: bool = False,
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
        rates.set(xlabel="true (bpm)", ylabel="read (bpm)", xlim=(30, 180), ylim=(30, 180))
    _save(figure, path, overwrite)
