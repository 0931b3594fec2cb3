"""The papers' ways of turning a wave into the rates that are scored."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rppg_jax.eval import toolbox
from rppg_jax.eval.filters import bandpass
from rppg_jax.eval.sampling import Wave, is_flat
from rppg_jax.eval.spectrum import fft_rate_bpm, welch_rate_bpm
from rppg_jax.utils.errors import InputError, suggest

ProtocolName = Literal["physbench", "biformer", "repss", "toolbox", "toolbox-peak"]

MIN_SCORED_S = 4.0
LISTED_RATE = "listed_hr_bpm"


def listed_rate_bpm(attributes: Mapping[str, Any]) -> float:
    """The one rate that a dataset lists for a recording, as VIPL-HR does; NaN if there is none."""
    try:
        rate_bpm = float(attributes.get(LISTED_RATE, math.nan))
    except (TypeError, ValueError):
        return math.nan
    return rate_bpm if 0 < rate_bpm < math.inf else math.nan


@dataclass(frozen=True)
class Protocol:
    """An evaluation protocol: how heart rate is estimated from both label and prediction.

    Attributes:
        name: The name shown in tables and reports.
        estimator: A function with the signature of `welch_rate_bpm`.
        low_hz: The lower edge of the band in which the heart rate is searched for.
        high_hz: The upper edge of that band.
        window_s: The window length, in seconds.
        step_s: The stride between windows, in seconds.
        by_clip: Use the model's clips as windows, and their mean as the video's heart rate.
        bandpass: Band-pass filter both waveforms first.
        check_harmonics: If the highest peak is a harmonic, use its fundamental instead.
        filter_prediction: Band-pass filter only the prediction, as PhysBench's code does: a
            third-order Butterworth filter, run forward over the whole waveform.
        last_window_s: If set, windows may be truncated by the end of the video, down to this many
            seconds.
        listed_rate: Use a video's `listed_hr_bpm` attribute as its true heart rate, instead of
            estimating it from the label.
        by_frame: Follow rPPG-Toolbox: treat frames as evenly spaced whatever their timestamps, and
            use its detrending, filter, windows, SNR, MACC and standard errors. `fps`, `clip_frames`
            and `derivative` require it.
        fps: The frame rate to assume. None: the common rate nearest to the recording's own.
        clip_frames: Drop the frames after the last whole clip of this length, as its loader does.
        derivative: Treat both waveforms as differences, and integrate them first. Result files
            never store differences.
    """

    name: str
    estimator: Callable[..., float]
    low_hz: float
    high_hz: float
    window_s: float
    step_s: float
    by_clip: bool = False
    bandpass: bool = False
    check_harmonics: bool = True
    filter_prediction: bool = False
    last_window_s: float | None = None
    listed_rate: bool = False
    by_frame: bool = False
    fps: float | None = None
    clip_frames: int | None = None
    derivative: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.low_hz < self.high_hz and self.window_s > 0 and self.step_s > 0):
            raise ValueError(f"{self.name}: need 0 < low_hz < high_hz, and window_s, step_s over 0")
        if not self.by_frame and (self.fps or self.clip_frames or self.derivative):
            raise ValueError(f"{self.name}: fps, clip_frames and derivative need by_frame")
        if self.by_frame and (self.by_clip or self.filter_prediction or self.last_window_s):
            unfit = "by_clip, filter_prediction and last_window_s"
            raise ValueError(f"{self.name}: {unfit} cannot be combined with by_frame")
        if self.fps is not None and not 2 * self.high_hz < self.fps < math.inf:
            raise ValueError(
                f"{self.name}: fps must be over twice the band's upper edge, {self.high_hz:g}"
            )
        if self.clip_frames is not None and self.clip_frames < 1:
            raise ValueError(f"{self.name}: clip_frames must be 1 or more")
        if self.last_window_s is not None and not 0 < self.last_window_s <= self.window_s:
            raise ValueError(f"{self.name}: need 0 < last_window_s <= window_s")

    def rate_bpm(self, wave: Wave, fs_hz: float) -> float:
        """Filter a waveform as the protocol prescribes, and estimate its heart rate."""
        return self.estimate_bpm(self.filtered(wave, fs_hz), fs_hz)

    def filtered(self, wave: Wave, fs_hz: float) -> Wave:
        """Return the waveform after the protocol's filtering."""
        if self.by_frame:
            wave = np.asarray(wave, np.float64)[np.isfinite(wave)]
            if len(wave) < toolbox.MIN_FRAMES or is_flat(wave):
                return np.zeros(max(len(wave), 2))
            wave = toolbox.detrend_by_priors(np.cumsum(wave) if self.derivative else wave)
        if self.bandpass and not is_flat(wave):
            wave = bandpass(wave, fs_hz, self.low_hz, self.high_hz, order=1 if self.by_frame else 2)
        return wave

    def estimate_bpm(self, wave: Wave, fs_hz: float) -> float:
        """Estimate the heart rate of a waveform that is already `filtered`."""
        band_hz = (self.low_hz, self.high_hz)
        return self.estimator(wave, fs_hz, *band_hz, check_harmonics=self.check_harmonics)

    def switched(
        self, *, bandpass: bool = False, tallest_peak: bool = False, listed_rate: bool = False
    ) -> "Protocol":
        """Return a copy with these options turned on; False leaves an option unchanged."""
        return replace(
            self,
            bandpass=self.bandpass or bandpass,
            check_harmonics=self.check_harmonics and not tallest_peak,
            listed_rate=self.listed_rate or listed_rate,
        )

    def for_clip(self, clip_s: float | None) -> "Protocol":
        """Adapt the protocol to clips of `clip_s` seconds, if long enough for a heart rate."""
        if self.by_clip and clip_s is not None and clip_s >= MIN_SCORED_S:
            return replace(self, window_s=clip_s, step_s=clip_s)
        return self


_TOOLBOX = Protocol(
    "toolbox",
    toolbox.periodogram_rate_bpm,
    *toolbox.BAND_HZ,
    window_s=10,
    step_s=10,
    bandpass=True,
    check_harmonics=False,
    by_frame=True,
)
PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("physbench", welch_rate_bpm, 0.5, 3.0, window_s=30, step_s=10),
        Protocol("biformer", fft_rate_bpm, 40 / 60, 3.0, 160 / 30, 160 / 30, by_clip=True),
        Protocol("repss", fft_rate_bpm, 0.7, 4.0, window_s=10, step_s=10),
        _TOOLBOX,
        replace(_TOOLBOX, name="toolbox-peak", estimator=toolbox.peak_rate_bpm),
    )
}


def find_protocol(protocol: str | Protocol) -> Protocol:
    if isinstance(protocol, Protocol):
        return protocol
    if protocol not in PROTOCOLS:
        raise InputError(protocol, f"no such protocol; {suggest(protocol, PROTOCOLS)}")
    return PROTOCOLS[protocol]
