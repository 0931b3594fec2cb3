"""SkinMix's reading of a codec's key frames."""

import jax
import numpy as np
import pytest

import rppg_jax
from experiments.train_shipped import with_key_frames
from rppg_jax.layers import analyse_coded_pixels
from rppg_jax.models import SkinMix


def stepping_clip(frames):
    """A faint pulse, and far taller steps once a second."""
    rng = np.random.default_rng(0)
    pulse = np.sin(2 * np.pi * 1.6 * np.arange(frames) / 30)
    steps = np.repeat(rng.normal(size=(frames // 30, 8, 8, 3)) + 3, 30, axis=0)
    steps *= np.repeat((-1.0) ** np.arange(frames // 30), 30)[:, None, None, None]
    noise = rng.normal(size=steps.shape)
    return np.float32(0.5 + 2e-4 * (pulse[:, None, None, None] + steps + 0.3 * noise)), pulse


def test_steadying_finds_the_key_frames_and_uncovers_the_pulse():
    clip, pulse = stepping_clip(180)
    plain, steady, jumps = jax.jit(analyse_coded_pixels, static_argnums=1)(clip, 30.0)
    brightness_jumps = np.asarray(jumps).reshape(180, 2)[:, 0]
    assert sorted(np.argsort(brightness_jumps)[-5:]) == [30, 60, 90, 120, 150]
    before, after = (
        np.corrcoef(np.mean(pixels.signals[:, 0], axis=1), pulse[::2] + pulse[1::2])[0, 1]
        for pixels in (plain, steady)
    )
    assert before < 0.6 and after > 0.85


@pytest.mark.slow
def test_the_added_layers_leave_the_first_weights_output_as_it_was():
    clip = stepping_clip(450)[0]
    widened = rppg_jax.load(SkinMix(key_frames=True), variables=with_key_frames("skinmix-v1"))
    np.testing.assert_allclose(widened(clip), rppg_jax.load("skinmix-v1")(clip), atol=5e-3)


@pytest.mark.slow
def test_a_plain_module_uses_every_layer_of_the_shipped_weights():
    clip, shipped = stepping_clip(450)[0], rppg_jax.load("skinmix")
    found = jax.jit(SkinMix().apply)(shipped.variables, clip)
    np.testing.assert_allclose(found, shipped(clip), atol=1e-3)
