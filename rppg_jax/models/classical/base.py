"""What the classical methods share: finding the skin, and filters."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rppg_jax.models import ModelSpec

Colour = Float[Array, "time 3"]
Wave = Float[Array, "time"]

WINDOW_S = 1.6
TINY = 1e-12


class ClassicalMethod(nn.Module):
    """A subclass turns the mean skin colour of each frame into a wave."""

    frames: int = 300
    size: int = 32
    fps: float = 30.0
    # Off, every pixel counts alike: hair and wall too.
    skin_only: bool = True
    # Grey video is refused, since the method compares the colours.
    needs_colour: ClassVar[bool] = True

    @property
    def spec(self) -> ModelSpec:
        return ModelSpec(self.frames, self.size, self.size, self.fps)

    def __call__(self, clip: Float[Array, "time height width 3"], train: bool = False) -> Wave:
        mean_frame = clip.mean(axis=0)
        weights = skin_weights(mean_frame) if self.skin_only else jnp.ones(clip.shape[1:3])
        weights = (weights / weights.sum())[..., None]
        # Summing the changes, not the values, keeps float32's rounding far below the pulse.
        change = ((clip - mean_frame[None]) * weights[None]).sum(axis=(1, 2))
        return self.pulse((mean_frame * weights).sum(axis=(0, 1))[None] + change + 1e-4)

    def pulse(self, colour: Colour) -> Wave:
        raise NotImplementedError


def skin_weights(frame: Float[Array, "height width 3"]) -> Float[Array, "height width"]:
    """High where a pixel has the hue and brightness of the middle of the face, of any tone."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in frame.shape[:2]), indexing="ij")
    log_colour = jnp.log(frame + 0.02)
    brightness = log_colour.mean(axis=-1, keepdims=True)
    features = jnp.concatenate([(log_colour - brightness) / 0.08, brightness / 0.35], axis=-1)
    weights = centre = jnp.exp(-(x**2) / 0.3 - y**2 / 0.4)
    for _ in range(3):  # Mean shift: it settles on the commonest colour, not on a blend.
        typical = (features * weights[..., None]).sum(axis=(0, 1)) / weights.sum()
        distance = ((features - typical[None, None]) ** 2).sum(axis=-1)
        likeness = 1 / (1 + distance / 4) ** 4
        weights = centre * likeness
    return likeness * np.exp(-((x**2 + y**2 / 1.4) ** 2)).astype(np.float32)


def relative(colour: Float[Array, "*windows time 3"]) -> Float[Array, "*windows time 3"]:
    """Each colour's change, as a share of its mean over time."""
    mean = colour.mean(axis=-2, keepdims=True)
    return (colour - mean) / mean


def deviation(x: Float[Array, "*windows time"]) -> Float[Array, "*windows 1"]:
    return jnp.sqrt(x.var(axis=-1, keepdims=True) + TINY**2)


def covariance(centred: Colour) -> Float[Array, "3 3"]:
    """With a trace of ridge, so that a grey or a flat clip's can be inverted too."""
    plain = centred.T @ centred / len(centred)
    return plain + (1e-6 * jnp.trace(plain) + TINY) * jnp.eye(3)


def window_indices(frames: int, length: int, hop: int) -> Int[np.ndarray, "window length"]:
    """Windows `hop` frames apart; the last one ends with the clip."""
    length = min(length, frames)
    starts = np.unique(np.r_[np.arange(0, frames - length, hop), frames - length])
    return starts[:, None] + np.arange(length)


def overlap_add(
    windows: Float[Array, "window length"],
    indices: Int[np.ndarray, "window length"],
    taper: np.ndarray,
) -> Wave:
    """The tapered windows' sum, scaled so that the clip's ends are as tall as its middle."""
    weight = np.bincount(indices.ravel(), np.tile(taper, len(indices))).astype(np.float32)
    return jnp.zeros(len(weight)).at[indices].add(windows * taper.astype(np.float32)[None]) / weight


def band_limit(
    x: Float[Array, "time ..."], fps: float, low_hz: float, high_hz: float = np.inf
) -> Float[Array, "time ..."]:
    """A zero-phase filter with a Butterworth's gain. With no upper edge, it detrends."""
    frequencies_hz = np.fft.rfftfreq(2 * len(x), 1 / fps)
    gain = (
        frequencies_hz**4 / (frequencies_hz**4 + low_hz**4) / (1 + (frequencies_hz / high_hz) ** 6)
    )
    spectrum = jnp.fft.rfft(jnp.concatenate([x, x[::-1]]), axis=0)
    gain = gain.astype(np.float32).reshape(-1, *[1] * (x.ndim - 1))
    return jnp.fft.irfft(spectrum * gain, 2 * len(x), axis=0)[: len(x)]


def detrend(x: Float[Array, "time ..."], fps: float) -> Float[Array, "time ..."]:
    return band_limit(x, fps, low_hz=0.4)


def green_without(colour: Colour, direction: Float[Array, "3"]) -> Wave:
    """How much darker green gets, once one direction of colour space is projected out."""
    unit = direction / jnp.linalg.norm(direction)
    change = colour - colour.mean(axis=0, keepdims=True)
    return (unit[1] * (change * unit[None]).sum(axis=1) - change[:, 1]) / colour[:, 1].mean()
