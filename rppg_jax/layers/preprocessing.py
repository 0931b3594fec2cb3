"""What published models do to the pixels before their first layer."""

from typing import Literal, get_args

import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.norm import standardize

Clip = Float[Array, "time height width channel"]
Preprocessing = Literal[
    "none", "raw", "centred", "standardized", "per-colour", "diff-normalized", "diff-standardized"
]


def frame_differences(clip: Clip) -> Clip:
    """Return each next frame minus the current one, with zeros for the last frame."""
    return jnp.diff(clip, axis=0, append=clip[-1:])


def _diff_normalized(clip: Clip) -> Clip:
    # The absolute value changes no picture, and keeps an augmented one from dividing by zero.
    ratio = (clip[1:] - clip[:-1]) / (jnp.abs(clip[1:]) + jnp.abs(clip[:-1]) + 1e-7 / 255)
    variance = ((ratio - ratio.mean()) ** 2).mean(axis=(1, 2, 3)).mean()
    moves = variance > 0
    scaled = ratio * jnp.where(moves, jnp.where(moves, variance, 1) ** -0.5, 0)
    return jnp.pad(scaled, [(0, 1), (0, 0), (0, 0), (0, 0)])


def preprocess(clip: Clip, kind: Preprocessing) -> Clip:
    """Normalise a clip in 0..1 as a published model expects, using the clip's own statistics.

    | `kind` | |
    |---|---|
    | "none" | as it is |
    | "raw" | 0..255: rPPG-Toolbox's Raw |
    | "centred" | (raw - 127.5) / 128 |
    | "standardized" | by one mean and standard deviation: its Standardized |
    | "per-colour" | by a mean and standard deviation for each colour |
    | "diff-normalized" | (next - this) / (next + this), at unit variance: its DiffNormalized |
    | "diff-standardized" | next - this, standardised in each frame and colour |
    """
    match kind:
        case "none":
            return clip
        case "raw":
            # The limit keeps XLA from fusing the product into a later difference, so that it is
            # rounded, and a picture's grey levels are whole numbers again.
            return jnp.maximum(255 * clip, 0)
        case "centred":
            return (255 * clip - 127.5) / 128
        case "standardized":
            return standardize(clip, floor=1e-8)
        case "per-colour":
            return standardize(clip, axis=(0, 1, 2))
        case "diff-normalized":
            return _diff_normalized(clip)
        case "diff-standardized":
            return standardize(frame_differences(clip), axis=(1, 2))
    raise ValueError(f"preprocessing is one of {', '.join(get_args(Preprocessing))}, not {kind!r}")
