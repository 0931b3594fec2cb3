"""Whether the skin's mean colour bears out a model's wave."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import bandpass
from rppg_jax.eval.candidates import find_candidates
from rppg_jax.eval.conditioning import blocks, condition
from rppg_jax.eval.sampling import Wave, moving_mean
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
SAME_RATE_BPM = 5.0
# Each finding counts up to these, so that none can make up the score alone.
MAX_Z, MAX_LOG_ODDS, FULL_HUE_DEPTH = 6.0, 4.0, 1e-3


class SkinResponse(NamedTuple):
    """How the skin's mean colour moves with a wave.

    Attributes:
        depth: The share by which each colour dims with one standard deviation of the wave.
        hue_z: The change of hue toward that of blood, in standard errors; 0 without colour.
        trace: The skin's own pulse wave by POS (Wang et al., 2017), or else its dimming.
    """

    depth: Float[np.ndarray, "channel"]
    hue_z: float
    trace: Wave


def skin_response(waveform: Waveform, keep_steps: bool = False) -> SkinResponse:
    """Steps are no evidence of a pulse, but after a freeze or a key frame they hold some of it."""
    seen, fps = np.isfinite(waveform.wave), 1 / float(np.median(np.diff(waveform.times_s)))
    skin = waveform.skin[:, :3] if keep_steps else _without_steps(waveform.skin[:, :3])
    dimming = 1 - skin.T / (waveform.skin[seen, :3].mean(axis=0)[:, None] + 1e-3)
    traces = bandpass(np.where(seen, dimming, np.nan), fps, *BAND_HZ)
    wave = bandpass(waveform.wave, fps, *BAND_HZ)[seen]
    wave /= wave.std() + 1e-30
    depth = traces[:, seen] @ wave / len(wave)
    if len(traces) < 3:
        return SkinResponse(depth, 0.0, traces[0])
    red, green, blue = traces
    first, second = green - blue, green + blue - 2 * red
    pos = first + second * np.nanstd(first) / (np.nanstd(second) + 1e-30)
    return SkinResponse(depth, _hue_z(HUES @ traces[:, seen], wave, len(wave) / fps), pos)


def rate_chance(times_s: Wave, trace: Wave, hr_bpm: float) -> float:
    """The probability of this rate by the trace alone, in the block that speaks most for it."""
    pulse = condition(times_s, trace)[1]
    found = (zip(*find_candidates(pulse[block]), strict=True) for block in blocks(len(pulse)))
    near = (p for pairs in found for each, p in pairs if abs(each.hr_bpm - hr_bpm) < SAME_RATE_BPM)
    return float(max(near, default=0))


def skin_score(skin: SkinResponse, chance: float) -> float:
    """The skin's support for a pulse, from -3 to 10. `chance` is `rate_chance` of its trace."""
    if len(skin.depth) < 3:
        return 10 * chance**2
    red, green, blue = skin.depth
    # How much more green dims than red and blue, beyond what a moving shadow would do.
    hue_depth = 2 * green - red - blue - SHADOW_HUE_SHARE * abs(green)
    log_odds = np.log((chance + 1e-9) / (1 - chance + 1e-9))
    return float(
        np.clip(skin.hue_z, 0, MAX_Z)
        + np.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS) / 2
        + np.clip(2 * hue_depth / FULL_HUE_DEPTH, -1, 2)
    )


def _without_steps(skin: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "time channel"]:
    """The colours without jumps of a single frame, which key frames make and no pulse does."""
    changes = np.diff(skin, axis=0, prepend=skin[:1]).astype(np.float64)
    sizes = np.pad(np.linalg.norm(changes - np.median(changes, axis=0), axis=1), 1)
    steps = sizes[1:-1] > STEP_FACTOR * np.maximum(
        np.median(sizes), np.maximum(sizes[2:], sizes[:-2])
    )
    return skin - np.cumsum(changes * steps[:, None], axis=0)


def _hue_z(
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
    z = mix @ depths / np.sqrt(mix @ covariance @ mix)
    return float(z * np.sqrt(min(MAX_EVIDENCE_S / seconds, 1)))
