"""One recording's prediction against its label."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rppg_jax.eval import toolbox
from rppg_jax.eval.agreement import even_waveform_r, on_shared_grid, waveform_r
from rppg_jax.eval.beats import find_beats
from rppg_jax.eval.filters import bandpass_forward
from rppg_jax.eval.hrv import Hrv, measure_hrv
from rppg_jax.eval.protocols import (
    LISTED_RATE,
    MIN_SCORED_S,
    Protocol,
    find_protocol,
    listed_rate_bpm,
)
from rppg_jax.eval.sampling import (
    MAX_BRIDGED_S,
    Wave,
    is_flat,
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
FLAT_LABEL = "the label is flat, or has too many gaps to estimate a heart rate"
CONSTANT_OUTPUT = "the prediction is flat: the model's output is constant, so it has no heart rate"


@dataclass(frozen=True)
class WindowScore:
    """The predicted and true heart rate in one window of a recording.

    Times are in seconds from the recording's first frame. A heart rate is NaN if it could not be
    estimated. Only the toolbox protocols compute `snr_db` and `macc` per window.
    """

    start_s: float
    end_s: float
    predicted_bpm: float
    true_bpm: float
    snr_db: float = np.nan
    macc: float = np.nan


@dataclass(frozen=True)
class RecordingScore:
    """The predicted and true heart rate, HRV and waveform metrics of one recording.

    Attributes:
        snr_db: The prediction's SNR around the true heart rate.
        coverage: The fraction of labelled frames that have a prediction.
        skipped: Why the recording could not be scored; None if it was.
        macc: The maximum cross-correlation of the waveforms, in the toolbox protocols.
        predicted_breaths_bpm: The breathing rate, for a model with the output `resp`.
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
    macc: float = np.nan
    predicted_breaths_bpm: float = np.nan
    true_breaths_bpm: float = np.nan


def score_recording(
    name: str,
    times_s: Wave,
    predicted: Wave,
    label: Wave,
    attributes: Mapping[str, Any] | None = None,
    protocol: str | Protocol = "physbench",
) -> RecordingScore:
    """Score a predicted waveform against its label, over the frames where both have signal.

    Args:
        name: The recording's name.
        times_s: The timestamps of both waveforms, in seconds.
        predicted: The predicted waveform.
        label: The reference waveform.
        attributes: The recording's attributes, for grouping with `Scores.by`.
        protocol: The evaluation protocol, or its name in `PROTOCOLS`.
    """
    protocol = find_protocol(protocol)
    row = RecordingScore(name, dict(attributes or {}))
    times_s, predicted, label = (np.asarray(x, np.float64) for x in (times_s, predicted, label))
    fs_hz = sample_rate_hz(times_s)
    if np.isnan(fs_hz):
        cause = f"no two frames lie within {MAX_BRIDGED_S} s; times must be in seconds"
        return replace(row, skipped=cause)
    score = _score_by_frame if protocol.by_frame else _score_by_time
    scored = score(row, times_s, predicted, label, fs_hz, protocol)
    if not protocol.listed_rate:
        return scored
    if np.isnan(listed_bpm := listed_rate_bpm(row.attributes)):
        return replace(row, skipped=f"it has no listed heart rate ({LISTED_RATE})")
    # The listed rate is the whole video's, so the label's gaps take nothing from the prediction.
    alone_bpm = score(row, times_s, predicted, predicted, fs_hz, protocol).predicted_bpm
    cause = _why_no_prediction(predicted, np.isfinite(predicted).sum() / fs_hz)
    skipped = cause if np.isnan(alone_bpm) else None
    return replace(scored, predicted_bpm=alone_bpm, true_bpm=listed_bpm, skipped=skipped)


def _score_by_time(
    row: RecordingScore,
    times_s: Wave,
    predicted: Wave,
    label: Wave,
    fs_hz: float,
    protocol: Protocol,
) -> RecordingScore:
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
    rated = even_predicted
    if protocol.filter_prediction and not is_flat(rated):
        rated = bandpass_forward(rated, fs_hz, protocol.low_hz, protocol.high_hz, order=3)

    def rates_bpm(start_s: float, end_s: float, needed_s: float) -> tuple[float, float]:
        """Predicted and true; without enough of a prediction, the true rate of the label alone."""
        shared = slice(*np.searchsorted(grid_s, (start_s - 1e-6, end_s - 1e-6)))
        if np.isfinite(even_label[shared]).sum() >= needed_s * fs_hz:
            waves = rated[shared], even_label[shared]
            return protocol.rate_bpm(waves[0], fs_hz), protocol.rate_bpm(waves[1], fs_hz)
        alone = whole_label[slice(*np.searchsorted(label_grid_s, (start_s, end_s)))]
        enough = np.isfinite(alone).sum() >= needed_s * fs_hz
        return np.nan, protocol.rate_bpm(alone, fs_hz) if enough else np.nan

    length_s = protocol.window_s
    needed_s = min(MIN_WINDOW_COVERAGE * length_s, protocol.last_window_s or np.inf)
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
        return replace(row, skipped=_why_no_prediction(predicted, both.sum() / fs_hz))
    return replace(
        row,
        predicted_bpm=predicted_bpm,
        predicted_hrv=_hrv(elapsed_s, np.where(both, predicted, np.nan)),
        true_hrv=_hrv(elapsed_s, np.where(both, label, np.nan)),
        waveform_r=even_waveform_r(even_predicted, even_label, fs_hz),
        snr_db=snr_db(even_predicted, fs_hz, true_bpm),
    )


def _score_by_frame(
    row: RecordingScore,
    times_s: Wave,
    predicted: Wave,
    label: Wave,
    fs_hz: float,
    protocol: Protocol,
) -> RecordingScore:
    """As rPPG-Toolbox does. It knows no gaps, so the frames on either side of one are joined."""
    fps = protocol.fps or toolbox.nominal_fps(fs_hz)
    elapsed_s = times_s - np.nanmin(times_s)
    labelled = np.isfinite(label)
    both = labelled & np.isfinite(predicted)
    frames = np.flatnonzero(both if both.sum() >= toolbox.MIN_FRAMES else labelled)
    frames = frames[frames < len(label) - len(label) % (protocol.clip_frames or 1)]
    if len(frames) < toolbox.MIN_FRAMES:
        clips = " in whole clips" if protocol.clip_frames else ""
        return replace(row, skipped=f"the label has under {toolbox.MIN_FRAMES} frames{clips}")

    def measure(some: np.ndarray) -> WindowScore:
        waves = [protocol.filtered(wave[some], fps) for wave in (predicted, label)]
        rates_bpm = [protocol.estimate_bpm(wave, fps) for wave in waves]
        found = WindowScore(
            float(elapsed_s[some[0]]), float(elapsed_s[some[-1]] + 1 / fs_hz), *rates_bpm
        )
        if not np.isfinite(rates_bpm).all():
            return found
        snr = toolbox.snr_db(waves[0], fps, found.true_bpm, protocol.low_hz, protocol.high_hz)
        return replace(found, snr_db=snr, macc=toolbox.macc(*waves))

    length, step = (max(round(s * fps), 1) for s in (protocol.window_s, protocol.step_s))
    pieces = (frames[start : start + length] for start in range(0, len(frames), step))
    windows = tuple(measure(some) for some in pieces if len(some) >= toolbox.MIN_FRAMES)
    whole, coverage = measure(frames), float(both.sum() / labelled.sum())
    row = replace(row, true_bpm=whole.true_bpm, coverage=coverage, windows=windows)
    if np.isnan(whole.true_bpm):
        return replace(row, skipped=FLAT_LABEL)
    if np.isnan(whole.predicted_bpm):
        cause = _why_no_prediction(predicted, both.sum() / fs_hz)
        return replace(row, true_hrv=_hrv(elapsed_s, label), skipped=cause)
    return replace(
        row,
        predicted_bpm=whole.predicted_bpm,
        predicted_hrv=_hrv(elapsed_s, np.where(both, predicted, np.nan)),
        true_hrv=_hrv(elapsed_s, np.where(both, label, np.nan)),
        waveform_r=waveform_r(elapsed_s, predicted, label) if fs_hz <= MAX_GRID_HZ else np.nan,
        snr_db=whole.snr_db,
        macc=whole.macc,
    )


def _without_stuck(times_s: Wave, label: Wave) -> Wave:
    """The label in its own order, with NaN wherever it stands still."""
    tidy_s, tidy = tidy_samples(times_s, label)
    return np.where(np.isin(times_s, tidy_s[stuck_samples(tidy_s, tidy)]), np.nan, label)


def _window_starts_s(elapsed_s: Wave, frame_s: float, protocol: Protocol) -> list[float]:
    """The start of each window that fits, but for those that lie wholly in a hole in the times."""
    end_s = np.nanmax(elapsed_s) + frame_s
    latest_s = end_s + WINDOW_SLACK_S - protocol.window_s
    if protocol.last_window_s:
        latest_s = max(latest_s, end_s - protocol.last_window_s - frame_s / 2)
    occupied = np.unique(elapsed_s[np.isfinite(elapsed_s)] // protocol.step_s)
    steps = np.unique(occupied[:, None] - np.arange(np.ceil(protocol.window_s / protocol.step_s)))
    starts_s = steps * protocol.step_s
    return starts_s[(starts_s >= 0) & (starts_s <= latest_s)].tolist()


def _hrv(times_s: Wave, wave: Wave) -> Hrv:
    return measure_hrv(find_beats(times_s, wave).intervals_ms)


def _why_no_prediction(predicted: Wave, signal_s: float) -> str:
    if signal_s < MIN_SCORED_S:
        return f"the prediction has under {MIN_SCORED_S:g} s of signal (no face, or NaN output)"
    if is_flat(predicted):
        return CONSTANT_OUTPUT
    return "the prediction is flat, or has too many gaps to estimate a heart rate"
