"""Beats, placed between samples by matching each upstroke to the wave's own typical one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from rppg_jax.eval.candidates import find_candidates
from rppg_jax.eval.conditioning import GRID_HZ, blocks, condition, level, slope_in_band
from rppg_jax.eval.sampling import Wave, refine_peaks, running_median
from rppg_jax.eval.tracking import track_beats

PerBeat = Float[np.ndarray, "beat"]
Shapes = Float[np.ndarray, "beat offset"]

TOP_HZ = 10.0
MIN_BEATS = 4


@dataclass(frozen=True)
class Beats:
    """The heartbeats detected in a pulse waveform.

    Attributes:
        times_s: The time of each beat's steepest point, in seconds.
        likeness: Each beat's correlation with the typical beat.
        normal: For each inter-beat interval, whether it is free of gaps and artefacts.
        timing_error_s: The approximate timing error of each beat due to noise; None if unknown.
    """

    times_s: PerBeat
    likeness: PerBeat
    normal: Bool[np.ndarray, "interval"]
    timing_error_s: PerBeat | None = None

    @property
    def intervals_ms(self) -> Float[np.ndarray, "interval"]:
        """The inter-beat intervals in milliseconds; NaN where an interval is not normal."""
        return np.where(self.normal, 1000 * np.diff(self.times_s), np.nan)


NO_BEATS = Beats(np.empty(0), np.empty(0), np.empty(0, bool), np.empty(0))


def find_beats(times_s: Wave, wave: Wave) -> Beats:
    """Detect the beats in a pulse waveform. Timestamps may be uneven, repeated or have gaps."""
    grid_s, pulse = condition(times_s, wave)
    parts = [(block, find_candidates(pulse[block])[0]) for block in blocks(len(pulse))]
    return join_beats([beats_near(grid_s[b], pulse[b], its[0].hr_bpm) for b, its in parts if its])


def join_beats(by_block: Sequence[Beats]) -> Beats:
    """The beats of successive blocks. No interval between two blocks is normal."""
    found = [beats for beats in by_block if beats.times_s.size] or [NO_BEATS]
    errors_s = [beats.timing_error_s for beats in found if beats.timing_error_s is not None]
    return Beats(
        np.concatenate([beats.times_s for beats in found]),
        np.concatenate([beats.likeness for beats in found]),
        np.concatenate([np.append(beats.normal, False) for beats in found])[:-1],
        np.concatenate(errors_s) if len(errors_s) == len(found) else None,
    )


def beats_near(grid_s: Wave, pulse: Wave, rate_bpm: float) -> Beats:
    """The beats of one block of a conditioned wave, which come at about this rate."""
    rate_hz = rate_bpm / 60
    period = GRID_HZ / rate_hz
    reach = round(0.5 * period)
    samples = np.arange(len(pulse))

    # First pass: the steepest edges of a smoothed wave, which fall if it is upside down.
    smooth = np.nan_to_num(level(slope_in_band(pulse, 0.6 * rate_hz, 2.5 * rate_hz)))
    if np.mean(smooth**3) < -0.3:
        smooth = -smooth
    rough = track_beats(smooth, np.full(len(pulse), period))
    if len(rough) < MIN_BEATS:
        return NO_BEATS

    # Second pass: the best matches to the typical beat, at the pace that the first pass found.
    slope = slope_in_band(pulse, 0.2 * rate_hz, TOP_HZ)
    levelled = np.nan_to_num(level(slope))
    typical = np.nan_to_num(cut_around(levelled, rough, reach)).mean(axis=0)
    match = np.correlate(np.pad(levelled, reach), typical * np.hanning(len(typical)))
    periods = np.clip(running_median(np.diff(rough), 7), 0.6 * period, 1.6 * period)
    peaks = track_beats(match, np.interp(samples, rough[1:], periods))
    places = refine_peaks(match, peaks)
    shapes = cut_around(slope, places, reach)
    whole = np.isfinite(shapes).all(axis=1)
    places, shapes = places[whole], shapes[whole]
    if len(places) < MIN_BEATS:
        return NO_BEATS

    likeness, sound = _judge_shapes(shapes)
    unbroken = np.diff(np.cumsum(np.isnan(pulse))[places.astype(int)]) == 0
    normal = _judge_intervals(np.diff(places), sound[1:] & sound[:-1] & unbroken)
    return Beats(np.interp(places, samples, grid_s), likeness, normal, _timing_errors_s(shapes))


def cut_around(signal: Wave, places: PerBeat, reach: int) -> Shapes:
    """The segment around each place; NaN beyond the signal's ends."""
    at = places[:, None] + np.arange(-reach, reach + 1)
    return np.interp(at, np.arange(len(signal)), signal, left=np.nan, right=np.nan)


def _judge_shapes(shapes: Shapes) -> tuple[PerBeat, Bool[np.ndarray, "beat"]]:
    """Each beat's likeness to the typical one, and whether its shape and size are sound."""
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)) * np.hanning(shapes.shape[1]) ** 0.5
    sizes = np.linalg.norm(shapes, axis=1) + 1e-30
    typical = np.median(shapes / sizes[:, None], axis=0)
    likeness = (shapes * typical).sum(axis=1) / (sizes * np.linalg.norm(typical) + 1e-30)
    allowed_misfit = max(3 * (1 - np.median(likeness)), 0.1)
    usual_size = np.abs(np.log(sizes / running_median(sizes, 5))) < np.log(2.0)
    return likeness, (likeness > max(1 - allowed_misfit, 0.3)) & usual_size


def _timing_errors_s(shapes: Shapes) -> PerBeat:
    """How far noise like each beat's misfit would move the peak of its match."""
    window = np.hanning(shapes.shape[1])
    typical = shapes.mean(axis=0)
    sizes = shapes @ (typical * window) / (typical**2 @ window + 1e-30)
    misfits = shapes - sizes[:, None] * typical
    # The peak moves by the noise's share in this probe, over the curvature of the match.
    probe = np.gradient(typical * window)
    size = 2 * len(probe)
    overlap = np.abs(np.fft.fft(misfits, size) * np.fft.fft(probe, size)) ** 2
    curvature = np.maximum(sizes, 0.2) * abs(probe @ np.gradient(typical)) + 1e-30
    return np.sqrt(overlap.mean(axis=1) / len(probe)) / curvature / GRID_HZ


def _judge_intervals(
    intervals: Float[np.ndarray, "interval"], sound: Bool[np.ndarray, "interval"]
) -> Bool[np.ndarray, "interval"]:
    """Which of the `sound` intervals lie near their neighbours, given how much they all vary."""
    if sound.sum() < MIN_BEATS - 1:
        return np.zeros_like(sound)
    index = np.arange(len(intervals))
    usual = np.interp(index, index[sound], running_median(intervals[sound], 5))
    deviation = np.abs(intervals / usual - 1)
    return sound & (deviation < np.clip(5 * np.median(deviation[sound]), 0.12, 0.35))
