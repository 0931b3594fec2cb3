"""One recording's prediction against its label."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rppg_jax.eval.agreement import even_waveform_r, on_shared_grid
from rppg_jax.eval.beats import find_beats
from rppg_jax.eval.hrv import Hrv, measure_hrv
from rppg_jax.eval.protocols import MIN_SCORED_S, Protocol, find_protocol
from rppg_jax.eval.sampling import (
    MAX_BRIDGED_S,
    Wave,
    resample_evenly,
    sample_rate_hz,
    stuck_samples,
    tidy_samples,
)
from rppg_jax.eval.spectrum import snr_db

MIN_WINDOW_COVERAGE = 0.5
# A last window may fall short by this much: 900 frames at 30.02 fps still make 30 s.
WINDOW_SLACK_S = 0.1
MAX_GRID_HZ = 240.0  # Bounds the grid, however closely some times crowd.
FLAT_LABEL = "the label is flat, or too broken up to hold a rate"


@dataclass(frozen=True)
class WindowScore:
    """Times count from the recording's first frame. NaN: that wave has no rate here."""

    start_s: float
    end_s: float
    predicted_bpm: float
    true_bpm: float


@dataclass(frozen=True)
class RecordingScore:
    """One row of a comparison.

    Attributes:
        snr_db: Of the prediction, around the true rate.
        coverage: The share of the labelled frames that have a prediction.
        skipped: Why the recording has no pair of rates; None if it has one.
    """

    name: str
    attributes: Mapping[str, Any] = field(default_factory=dict)
    predicted_bpm: float = np.nan
    true_bpm: float = np.nan
    predicted_hrv: Hrv = field(default_factory=Hrv)
    true_hrv: Hrv = field(default_factory=Hrv)
    waveform_r: float = np.nan
    snr_db: float = np.nan
    coverage: float = np.nan
    windows: tuple[WindowScore, ...] = ()
    skipped: str | None = None


def score_recording(
    name: str,
    times_s: Wave,
    predicted: Wave,
    label: Wave,
    attributes: Mapping[str, Any] | None = None,
    protocol: str | Protocol = "physbench",
) -> RecordingScore:
    """Compare two waves given on the same times, over the frames where both have signal."""
    protocol = find_protocol(protocol)
    row = RecordingScore(name, dict(attributes or {}))
    times_s = np.asarray(times_s, np.float64)
    fs_hz = sample_rate_hz(times_s)
    if np.isnan(fs_hz):
        cause = f"no two frames lie within {MAX_BRIDGED_S} s; times must be in seconds"
        return replace(row, skipped=cause)
    if np.isfinite(label).sum() < MIN_SCORED_S * fs_hz:
        return replace(row, skipped=f"the label has under {MIN_SCORED_S:g} s of signal")
    label = _without_stuck(times_s, label)
    labelled = np.isfinite(label)
    if labelled.sum() < MIN_SCORED_S * fs_hz:
        return replace(row, skipped=FLAT_LABEL)

    elapsed_s = times_s - np.nanmin(times_s)
    fs_hz = min(fs_hz, MAX_GRID_HZ)
    grid_s, even_predicted, even_label = on_shared_grid(elapsed_s, predicted, label, fs_hz)
    label_grid_s, whole_label = resample_evenly(elapsed_s, label, fs_hz)

    def rates_bpm(start_s: float, end_s: float, needed_s: float) -> tuple[float, float]:
        """Predicted and true; without enough of a prediction, the true rate of the label alone."""
        shared = slice(*np.searchsorted(grid_s, (start_s - 1e-6, end_s - 1e-6)))
        if np.isfinite(even_label[shared]).sum() >= needed_s * fs_hz:
            waves = even_predicted[shared], even_label[shared]
            return protocol.rate_bpm(waves[0], fs_hz), protocol.rate_bpm(waves[1], fs_hz)
        alone = whole_label[slice(*np.searchsorted(label_grid_s, (start_s, end_s)))]
        enough = np.isfinite(alone).sum() >= needed_s * fs_hz
        return np.nan, protocol.rate_bpm(alone, fs_hz) if enough else np.nan

    length_s, needed_s = protocol.window_s, MIN_WINDOW_COVERAGE * protocol.window_s
    windows = tuple(
        WindowScore(at_s, at_s + length_s, *rates_bpm(at_s, at_s + length_s, needed_s))
        for at_s in _window_starts_s(elapsed_s, 1 / fs_hz, protocol)
    )
    clip_rates = np.array([(w.predicted_bpm, w.true_bpm) for w in windows]).reshape(-1, 2)
    clip_rates = clip_rates[np.isfinite(clip_rates).all(axis=1)]
    if protocol.by_clip and clip_rates.size:
        predicted_bpm, true_bpm = clip_rates.mean(axis=0).tolist()
    else:
        predicted_bpm, true_bpm = rates_bpm(0, np.inf, MIN_SCORED_S)

    both = labelled & np.isfinite(predicted)
    coverage = float(both.sum() / labelled.sum())
    row = replace(row, true_bpm=true_bpm, coverage=coverage, windows=windows)
    if np.isnan(true_bpm):
        return replace(row, skipped=FLAT_LABEL)
    if np.isnan(predicted_bpm):
        row = replace(row, true_hrv=_hrv(elapsed_s, label))
        return replace(row, skipped=_why_no_prediction(both.sum() / fs_hz))
    return replace(
        row,
        predicted_bpm=predicted_bpm,
        predicted_hrv=_hrv(elapsed_s, np.where(both, predicted, np.nan)),
        true_hrv=_hrv(elapsed_s, np.where(both, label, np.nan)),
        waveform_r=even_waveform_r(even_predicted, even_label, fs_hz),
        snr_db=snr_db(even_predicted, fs_hz, true_bpm),
    )


def _without_stuck(times_s: Wave, label: Wave) -> Wave:
    """The label in its own order, with NaN wherever it stands still."""
    tidy_s, tidy = tidy_samples(times_s, label)
    return np.where(np.isin(times_s, tidy_s[stuck_samples(tidy_s, tidy)]), np.nan, label)


def _window_starts_s(elapsed_s: Wave, frame_s: float, protocol: Protocol) -> list[float]:
    """The start of each window that fits, but for those that lie wholly in a hole in the times."""
    latest_s = np.nanmax(elapsed_s) + frame_s + WINDOW_SLACK_S - protocol.window_s
    occupied = np.unique(elapsed_s[np.isfinite(elapsed_s)] // protocol.step_s)
    steps = np.unique(occupied[:, None] - np.arange(np.ceil(protocol.window_s / protocol.step_s)))
    starts_s = steps * protocol.step_s
    return starts_s[(starts_s >= 0) & (starts_s <= latest_s)].tolist()


def _hrv(times_s: Wave, wave: Wave) -> Hrv:
    return measure_hrv(find_beats(times_s, wave).intervals_ms)


def _why_no_prediction(signal_s: float) -> str:
    if signal_s < MIN_SCORED_S:
        return f"the prediction has under {MIN_SCORED_S:g} s of signal (no face, or NaN output)"
    return "the prediction is flat, or too broken up to hold a rate"
