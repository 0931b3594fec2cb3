"""Whether the skin's mean colour bears out a model's wave."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import bandpass
from rppg_jax.eval.sampling import moving_mean
from rppg_jax.inference.waveform import Waveform

BAND_HZ = (0.6, 4.0)
# How blood dims a camera's red, green and blue (de Haan and van Leest, 2014).
BLOOD_RGB = np.array([0.33, 0.77, 0.53])
# Green against red and against blue: lamps, shadows and key frames hardly move these.
HUES = np.array([[-1.0, 1, 0], [0, 1, -1]])
SHADOW_HUE_SHARE = 0.4  # Blood's is 0.88.
STEP_FACTOR = 3.0  # times the usual change from frame to frame, and that of either neighbour
NOISE_WIDTH_HZ = 1.0
# Given time, the faintest artefact would be significant too.
MAX_EVIDENCE_S = 20.0


class SkinResponse(NamedTuple):
    """How the skin's mean colour moves with the wave.

    Attributes:
        depth: The share by which each colour dims with one standard deviation of the wave.
        trace: The fixed mix of the colours that is nearest the wave.
        blush: The change of hue toward that of blood, in standard errors; 0 without colour.
    """

    depth: Float[np.ndarray, "channel"]
    trace: Float[np.ndarray, "time"]
    blush: float

    @property
    def hue_depth(self) -> float:
        """How much more green dims than red and blue, beyond what a moving shadow would do."""
        if len(self.depth) < 3:
            return 0.0
        red, green, blue = self.depth
        return float(2 * green - red - blue - SHADOW_HUE_SHARE * abs(green))


def skin_response(waveform: Waveform) -> SkinResponse:
    seen, fps = np.isfinite(waveform.wave), 1 / float(np.median(np.diff(waveform.times_s)))
    dimming = 1 - waveform.skin[:, :3].T / (waveform.skin[seen, :3].mean(axis=0)[:, None] + 1e-3)
    traces = bandpass(np.where(seen, dimming, np.nan), fps, *BAND_HZ)
    wave = bandpass(waveform.wave, fps, *BAND_HZ)[seen]
    wave /= wave.std() + 1e-30
    mix = np.linalg.lstsq(traces[:, seen].T, wave, rcond=None)[0]
    blush = _blush(HUES @ traces[:, seen], wave, len(wave) / fps) if len(traces) == 3 else 0.0
    return SkinResponse(traces[:, seen] @ wave / len(wave), mix @ traces, blush)


def without_steps(skin: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "time channel"]:
    """The colours without jumps of a single frame, which key frames make and no pulse does."""
    changes = np.diff(skin, axis=0, prepend=skin[:1]).astype(np.float64)
    sizes = np.pad(np.linalg.norm(changes - np.median(changes, axis=0), axis=1), 1)
    steps = sizes[1:-1] > STEP_FACTOR * np.maximum(
        np.median(sizes), np.maximum(sizes[2:], sizes[:-2])
    )
    return skin - np.cumsum(changes * steps[:, None], axis=0)


def _blush(
    hues: Float[np.ndarray, "2 time"], wave: Float[np.ndarray, "time"], seconds: float
) -> float:
    """Generalised least squares, against the noise at frequencies near the wave's own."""
    count = len(wave)
    depths = hues @ wave / count
    noise = np.fft.rfft(hues - depths[:, None] * wave)
    near = moving_mean(np.abs(np.fft.rfft(wave)) ** 2, NOISE_WIDTH_HZ * seconds)
    covariance = 2 * ((noise * near) @ noise.conj().T).real / count**4
    covariance += 1e-12 * np.eye(2)  # Grey video has hues of rounding error alone.
    mix = np.linalg.solve(covariance, HUES @ BLOOD_RGB)
    blush = mix @ depths / np.sqrt(mix @ covariance @ mix)
    return float(blush * np.sqrt(min(MAX_EVIDENCE_S / seconds, 1)))
