"""SkinMix, this project's own small model: it weighs each pixel by its own signal.

One small network, shared by all pixels, reads a pixel's statistics and says how to mix its colours
into a few candidate waves; a second one makes a pulse of those. Then both steps are taken again,
now knowing how well each pixel follows that first pulse.

With `key_frames` it also reads a copy of the clip in which a codec's jumps are turned down, and is
told their rhythm. The layers for that start at zero, so weights without them can be trained on.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers import Conv, Pixels, analyse_coded_pixels, analyse_pixels
from rppg_jax.models import ModelSpec, Network, Recipe, require_multiple

Steps = Float[Array, "step channel"]

RECIPE = Recipe(loss="mse", optimizer="muon", learning_rate=4e-3, batch_size=16, schedule="cosine")


def _added(features: int, name: str) -> nn.Dense:
    return nn.Dense(features, use_bias=False, kernel_init=nn.initializers.zeros, name=name)


def _unit_size(x: Array, axis: int) -> Array:
    size = jnp.sqrt(jnp.mean(x.astype(jnp.float32) ** 2, axis, keepdims=True) + 1e-4)
    return (x / size).astype(x.dtype)


def _ridge_fit(x: Steps, target: Float[Array, "step"], ridge: float) -> Float[Array, "step"]:
    """The mix of unit-sized waves that is nearest `target`: it cancels the motion they share."""
    identity = jnp.eye(x.shape[1])
    covariance = x.T @ x / len(x) + ridge * identity
    inverse = identity / jnp.linalg.norm(covariance)
    for _ in range(8):  # Newton-Schulz needs matrix products alone, so it exports anywhere.
        inverse = inverse @ (2 * identity - covariance @ inverse)
    return x @ (inverse @ (target @ x / len(x)))


def _agreement(pixels: Pixels, guide: Float[Array, "step"]) -> Float[Array, "pixel view"]:
    steps, views, count = pixels.signals.shape
    return 3 * (guide @ pixels.signals.reshape(steps, -1) / steps).reshape(views, count).T


def _mixed(pixels: Pixels, mix: Float[Array, "pixel view_and_channel"]) -> Steps:
    steps, views, count = pixels.signals.shape
    mix = mix.reshape(count, views, -1).swapaxes(0, 1).reshape(views * count, -1)
    return count**0.5 * (pixels.signals.reshape(steps, -1) @ mix)


class PixelMixer(nn.Module):
    candidates: int
    width: int

    @nn.compact
    def __call__(
        self, pixels: Pixels, guide: Float[Array, "step"], steady: Pixels | None = None
    ) -> Steps:
        mixes = pixels.signals.shape[1] * self.candidates
        facts = jnp.concatenate([pixels.description, _agreement(pixels, guide)], axis=-1)
        own = nn.Dense(self.width, name="describe")(facts)
        if steady is not None:
            facts = jnp.concatenate([steady.description, _agreement(steady, guide)], axis=-1)
            own += _added(self.width, "describe_steady")(facts)
        own = nn.gelu(own)
        whole_face = nn.Dense(self.width, name="context")(own.mean(axis=0, keepdims=True))
        own = nn.gelu(nn.Dense(self.width, name="compare")(own) + whole_face)
        trust = nn.softmax(nn.Dense(1, name="trust")(own), axis=0)
        self.sow("intermediates", "attention", trust[:, 0])
        waves = _mixed(pixels, trust * nn.Dense(mixes, name="mix")(own))
        if steady is not None:
            waves += _mixed(steady, trust * _added(mixes, "mix_steady")(own))
        return _unit_size(waves, axis=0)


class SpectralGate(nn.Module):
    """A Wiener filter that is read off the spectrum. It is blind to phase, and so to time."""

    rate_hz: float

    @nn.compact
    def __call__(self, x: Steps, jumps: Steps | None = None) -> Steps:
        length = 2 * (2 * len(x) // 3)  # The padding keeps the clip's ends apart.
        spectrum = jnp.fft.rfft(x.astype(jnp.float32), length, axis=0)
        power = (spectrum.real**2 + spectrum.imag**2) / len(x)
        frequency = np.fft.rfftfreq(length, 1 / self.rate_hz).astype(np.float32)[:, None]
        level = jnp.log1p(power)
        # Each frequency also sees its double and its half, where a pulse has company.
        bins = np.arange(len(frequency))
        kin = [level[np.minimum(2 * bins, bins[-1]), :4], level[bins // 2, :4]]
        facts = jnp.concatenate([level, *kin, np.log(frequency + 0.3)], axis=-1)
        hidden = Conv(x.shape[1], (7,), name="near")(facts)
        if jumps is not None:  # A peak at the rate of the key frames may be no pulse.
            rhythm = jnp.fft.rfft(jumps - jumps.mean(axis=0, keepdims=True), length, axis=0)
            rhythm_level = jnp.log1p(4 * (rhythm.real**2 + rhythm.imag**2) / len(x))
            hidden += _added(x.shape[1], "near_jumps")(rhythm_level)
        hidden = nn.gelu(hidden)
        tallest = nn.Dense(x.shape[1], name="rivals")(
            nn.logsumexp(2 * hidden, 0, keepdims=True) / 2 - 2
        )
        hidden = nn.gelu(Conv(x.shape[1], (5,), name="far")(hidden) + tallest)
        gain = 2 * nn.sigmoid(nn.Dense(x.shape[1], name="gain")(hidden))
        return jnp.fft.irfft(spectrum * gain, length, axis=0)[: len(x)].astype(x.dtype)


class Denoiser(nn.Module):
    width: int
    layers: int
    rate_hz: float

    @nn.compact
    def __call__(self, waves: Steps, jumps: Steps | None = None) -> Steps:
        x = Conv(self.width, (3,), use_bias=False, name="enter")(waves)
        x = SpectralGate(self.rate_hz, name="gate")(x, jumps)
        for layer in range(self.layers):
            hidden = nn.gelu(Conv(2 * self.width, (9,), name=f"shape_{layer}")(x))
            x += 0.5 * Conv(self.width, (1,), name=f"merge_{layer}")(hidden)
        return x


class SkinMix(Network):
    frames: int = 450
    size: int = 8
    fps: float = 30.0
    width: int = 32
    candidates: int = 12
    # Also read a copy of the clip in which a codec's jumps are turned down.
    key_frames: bool = False

    @property
    def spec(self) -> ModelSpec:
        require_multiple(2, frames=self.frames)
        require_multiple(4, width=self.width)
        require_multiple(1, candidates=self.candidates)
        return ModelSpec(
            self.frames, self.size, self.size, self.fps, recipe=RECIPE, short_frames=240
        )

    @nn.compact
    def __call__(
        self, clip: Float[Array, "time height width 3"], train: bool = False
    ) -> Float[Array, "time"]:
        steady = jumps = None
        # Flax would silently skip those layers of the shipped weights, given a plain `SkinMix()`.
        if self.key_frames or "mix_steady" in self.variables.get("params", {}).get("mixer_0", {}):
            pixels, steady, jumps = analyse_coded_pixels(clip, self.fps)
            # Codecs keep more of the pulse's brightness than of its colour.
            brightness = _agreement(steady, _unit_size(steady.signals[:, 0].mean(axis=1), axis=0))
            steady = steady._replace(description=jnp.hstack([steady.description, brightness]))
        else:
            pixels = analyse_pixels(clip, self.fps)
        mixer, denoiser, rate_hz = self.block(PixelMixer), self.block(Denoiser), self.fps / 2
        # The first guide is green against red and blue, summed over the cleaned pixels.
        guide = _unit_size(pixels.signals[:, 4:].mean(axis=(1, 2)), axis=0)
        waves = mixer(self.candidates, 2 * self.width, name="mixer_0")(pixels, guide, steady)
        first = denoiser(self.width, 1, rate_hz, name="denoiser_0")(waves.astype(self.dtype), jumps)
        pulse = Conv(1, (1,), name="first_pulse")(first.astype(jnp.float32))[:, 0]

        guide = _unit_size(pulse, axis=0)
        better = mixer(self.candidates, 2 * self.width, name="mixer_1")(pixels, guide, steady)
        fitted = _ridge_fit(jnp.concatenate([waves, better], axis=-1), guide, ridge=0.1)
        known = jnp.concatenate([better, fitted[:, None], first[:, : self.width // 2]], axis=-1)
        second = denoiser(self.width, 3, rate_hz, name="denoiser_1")(
            known.astype(self.dtype), jumps
        )
        # Each step gives two frames, which restores the frame rate.
        frames = Conv(2, (3,), name="readout")(second.astype(jnp.float32))
        return (0.3 * frames + 0.5 * pulse[:, None]).reshape(-1)
