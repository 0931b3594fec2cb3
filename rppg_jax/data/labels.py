"""The ways in which papers normalise a reference pulse for training."""

import itertools

import numpy as np
from jaxtyping import Float, Float32, Float64

from rppg_jax.eval.sampling import is_flat

_BEAT_PROMINENCE = 1.5  # Standard deviations.


def standardize(waves: Float[np.ndarray, "*batch time"]) -> Float32[np.ndarray, "*batch time"]:
    """Zero mean and unit standard deviation over time; zeros for a flat wave."""
    centred = waves - waves.mean(axis=-1, keepdims=True, dtype=np.float64)
    deviation = centred.std(axis=-1, keepdims=True)
    return (centred / np.where(deviation > 0, deviation, 1)).astype(np.float32)


def norm_bvp(bvp: Float[np.ndarray, "time"]) -> Float64[np.ndarray, "time"]:
    """Normalise a label beat by beat, as PhysBench does.

    Each rise and each fall is scaled to a height of 1, within -0.5..0.5. A NaN takes the last valid
    value before it. A flat waveform gives zeros.
    """
    from scipy.signal import find_peaks  # Slow to import.

    wave = np.asarray(bvp, np.float64)
    if is_flat(wave):
        return np.zeros(len(wave))
    valid = np.isfinite(wave)
    wave = wave[np.maximum.accumulate(np.where(valid, np.arange(len(wave)), valid.argmax()))]
    wave = (wave - wave.mean()) / wave.std()
    turns = [find_peaks(sign * wave, prominence=_BEAT_PROMINENCE)[0] for sign in (1, -1)]
    cuts = [0, *np.sort(np.concatenate(turns)), len(wave)]
    closed = np.append(wave, wave[-1])
    pieces = [closed[start : stop + 1] for start, stop in itertools.pairwise(cuts)]
    scaled = [(p[:-1] - p.mean()) / max(abs(p[-1] - p[0]), 1e-12) for p in pieces]
    return np.concatenate(scaled).clip(-0.5, 0.5)


def standardize_video(
    bvp: Float[np.ndarray, "time"], frames_per_step: float | None = None
) -> Float64[np.ndarray, "time"]:
    """rPPG-Toolbox's labels: one mean and one scale for a whole recording. NaN stays.

    The scale is the wave's standard deviation; or, given `frames_per_step`, that of its
    differences over steps of so many frames.
    """
    if is_flat(bvp):
        return bvp * 0
    centred = bvp - np.nanmean(bvp)
    varying = centred
    if frames_per_step is not None:
        frames = np.arange(len(bvp))
        varying = np.diff(np.interp(np.arange(0, frames[-1] + 1e-6, frames_per_step), frames, bvp))
    return centred if is_flat(varying) else centred / np.nanstd(varying)
