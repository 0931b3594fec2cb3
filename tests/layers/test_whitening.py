import jax
import numpy as np
import pytest

from rppg_jax.layers import normalize_per_pixel, whiten_pixels

FRAMES, FPS = 240, 30.0
TIMES_S = np.arange(FRAMES) / FPS


def face(channels, sway):
    """A pulse at 72 bpm on every pixel, and a sway at 105 bpm that each pixel sees its own way."""
    rng = np.random.default_rng(0)
    pulse, moving = (np.sin(2 * np.pi * hz * TIMES_S)[:, None, None, None] for hz in (1.2, 1.75))
    slopes = rng.normal(0.3, 1, (8, 8, 1))
    noise = rng.normal(0, 3e-3, (FRAMES, 8, 8, channels))
    return np.float32(0.5 * (1 + 1e-3 * pulse + sway * slopes * moving + noise))


def pulse_over_sway(pixels, fps):
    spectrum = np.abs(np.fft.rfft(np.asarray(pixels)[..., 0].mean(axis=(1, 2))))
    return spectrum[round(1.2 * len(pixels) / fps)] / spectrum[round(1.75 * len(pixels) / fps)]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_sway_that_hides_the_pulse_from_plain_normalising_does_not_once_whitened(channels):
    clip = face(channels, sway=1e-2)
    white = jax.jit(whiten_pixels, static_argnums=1)(clip, FPS)
    assert white.shape == (FRAMES // 2, 8, 8, channels)
    assert white.std() == pytest.approx(1, abs=0.01)
    plain = pulse_over_sway(normalize_per_pixel(clip, FPS), FPS)
    assert plain < 0.6 and pulse_over_sway(white, FPS / 2) > max(1, 3 * plain)


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_still_picture_gives_zeros_and_a_finite_gradient(level):
    still = np.full((16, 2, 2, 3), level, np.float32)
    total, gradient = jax.jit(jax.value_and_grad(lambda x: (whiten_pixels(x, FPS) ** 2).sum()))(
        still
    )
    assert total == 0 and np.isfinite(gradient).all()
