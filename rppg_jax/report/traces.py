"""One recording's waves, spectra and rates, made ready to draw."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.data.result import ResultRecording, read_results
from rppg_jax.eval import Protocol, bandpass, detrend, welch_rate_bpm
from rppg_jax.eval.agreement import WAVEFORM_BAND_HZ
from rppg_jax.eval.recording import MAX_GRID_HZ
from rppg_jax.eval.sampling import Wave, is_flat, resample_evenly, sample_rate_hz
from rppg_jax.eval.spectrum import WELCH_SEGMENT_S, power_spectrum
from rppg_jax.utils.errors import InputError

SLIDING_S = 10.0
MAX_SLIDES = 240


class Trace(NamedTuple):
    """A wave on an even grid, in which NaN marks a gap."""

    times_s: Wave
    wave: Wave
    fs_hz: float


class Slides(NamedTuple):
    """The rate and spectrum in a window that slides along a wave; NaN where it is half empty."""

    centres_s: Wave
    rates_bpm: Wave
    power: Float[np.ndarray, "slide rate"]


def read_waves(result: Path, name: str) -> ResultRecording:
    """With times that count from the first frame."""
    for found in read_results(result, only=name):
        return replace(found, times_s=found.times_s - found.times_s[:1])
    raise InputError(result, f"no longer holds '{name}'; run the command again")


def even_trace(times_s: Wave, wave: Wave) -> Trace:
    fs_hz = sample_rate_hz(times_s)
    if np.isnan(fs_hz):
        return Trace(np.empty(0), np.empty(0), 1.0)
    fs_hz = min(fs_hz, MAX_GRID_HZ)
    return Trace(*resample_evenly(times_s, wave, fs_hz), fs_hz)


def drawn_wave(trace: Trace, filtered: bool = True) -> Wave:
    """Standardise a waveform; if `filtered`, in the band in which waveforms are compared."""
    if is_flat(trace.wave):
        return trace.wave * 0
    wave = bandpass(trace.wave, trace.fs_hz, *WAVEFORM_BAND_HZ) if filtered else trace.wave
    return wave * 0 if is_flat(wave) else (wave - np.nanmean(wave)) / np.nanstd(wave)


def rate_axis_bpm(protocol: Protocol) -> Wave:
    return np.arange(np.floor(60 * protocol.low_hz), 60 * protocol.high_hz + 0.5)


def relative_power(wave: Wave, fs_hz: float, protocol: Protocol) -> Wave:
    """The spectrum that the protocol takes its rate from, on `rate_axis_bpm`, with its top at 1."""
    axis_bpm = rate_axis_bpm(protocol)
    if is_flat(wave):
        return axis_bpm * np.nan
    welch = protocol.estimator is welch_rate_bpm
    segment_s = WELCH_SEGMENT_S if welch else np.inf
    frequencies_hz, power = power_spectrum(detrend(wave, fs_hz), fs_hz, segment_s, taper=welch)
    # A long wave's peak is narrower than a step of the axis, so each step takes its highest bin.
    starts = np.searchsorted(60 * frequencies_hz, np.r_[axis_bpm, axis_bpm[-1] + 1] - 0.5)
    power = np.maximum.reduceat(np.r_[power, 0], starts)[:-1]
    return power / power.max() if power.max() > 0 else axis_bpm * np.nan


def slide(trace: Trace, duration_s: float, protocol: Protocol) -> Slides:
    length_s = min(SLIDING_S, duration_s)
    count = int(np.clip(duration_s - length_s + 1, 2, MAX_SLIDES))
    centres_s = np.linspace(length_s / 2, duration_s - length_s / 2, count)
    rates_bpm = np.full(count, np.nan)
    power = np.full((count, len(rate_axis_bpm(protocol))), np.nan)
    for at, centre_s in enumerate(centres_s):
        ends = np.searchsorted(trace.times_s, (centre_s - length_s / 2, centre_s + length_s / 2))
        wave = trace.wave[slice(*ends)]
        if np.isfinite(wave).sum() > length_s * trace.fs_hz / 2:
            rates_bpm[at] = protocol.rate_bpm(wave, trace.fs_hz)
            power[at] = relative_power(wave, trace.fs_hz, protocol)
    return Slides(centres_s, rates_bpm, power)
