"""The papers' ways of turning a wave into the rates that are scored."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from rppg_jax.errors import InputError, suggest
from rppg_jax.eval.filters import bandpass
from rppg_jax.eval.sampling import Wave, is_flat
from rppg_jax.eval.spectrum import fft_rate_bpm, welch_rate_bpm

ProtocolName = Literal["physbench", "biformer", "repss"]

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
    """How rates are taken, from label and prediction alike.

    Attributes:
        estimator: Called as `welch_rate_bpm` is.
        step_s: The time from the start of one window to that of the next.
        by_clip: Whether windows are the model's clips, and a video's rate is their mean.
        bandpass: Whether waves are first filtered to the band in which the rate is sought.
        check_harmonics: Whether a peak that proves to be a harmonic gives way to its fundamental.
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

    def __post_init__(self) -> None:
        if not (0 < self.low_hz < self.high_hz and self.window_s > 0 and self.step_s > 0):
            raise ValueError(f"{self.name}: need 0 < low_hz < high_hz, and window_s, step_s over 0")

    def rate_bpm(self, wave: Wave, fs_hz: float) -> float:
        if self.bandpass and not is_flat(wave):
            wave = bandpass(wave, fs_hz, self.low_hz, self.high_hz)
        band_hz = (self.low_hz, self.high_hz)
        return self.estimator(wave, fs_hz, *band_hz, check_harmonics=self.check_harmonics)

    def for_clip(self, clip_s: float | None) -> "Protocol":
        """This protocol for a model whose clips last `clip_s`, if that can hold a rate."""
        if self.by_clip and clip_s is not None and clip_s >= MIN_SCORED_S:
            return replace(self, window_s=clip_s, step_s=clip_s)
        return self


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("physbench", welch_rate_bpm, 0.5, 3.0, window_s=30, step_s=10),
        Protocol("biformer", fft_rate_bpm, 40 / 60, 3.0, 160 / 30, 160 / 30, by_clip=True),
        Protocol("repss", fft_rate_bpm, 0.7, 4.0, window_s=10, step_s=10),
    )
}


def find_protocol(protocol: str | Protocol) -> Protocol:
    if isinstance(protocol, Protocol):
        return protocol
    if protocol not in PROTOCOLS:
        raise InputError(protocol, f"no such protocol; {suggest(protocol, PROTOCOLS)}")
    return PROTOCOLS[protocol]
