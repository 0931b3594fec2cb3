import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax import losses
from rppg_jax.losses import LOSSES, Target


def tone(bpm, fps, frames=160):
    return np.sin(2 * np.pi * bpm / 60 * np.arange(frames) / fps).astype(np.float32)


@pytest.mark.parametrize(("name", "loss"), [("ce", losses.spectral_ce), ("kl", losses.spectral_kl)])
def test_spectral_losses_equal_the_official_ones(name, loss, real_data):
    published = np.load(real_data / "published" / "frequency_losses.npz")
    ours = jax.jit(jax.vmap(loss))(published["wave"], published["hr_bpm"], published["fps"])
    np.testing.assert_allclose(ours, published[name], atol=1e-4, rtol=0)


@given(st.integers(0, 2**31), st.floats(0.01, 100), st.floats(-10, 10))
def test_time_losses_equal_their_definitions(seed, scale, offset):
    a, b = np.random.default_rng(seed).normal(size=(2, 64)).astype(np.float32)
    r = scipy.stats.pearsonr(a, b).statistic
    assert losses.negative_pearson(scale * a + offset, b) == pytest.approx(1 - r, abs=1e-3)
    assert losses.mae(a, b) == pytest.approx(np.linalg.norm(a - b, 1) / 64, rel=1e-5)
    assert losses.mse(a, b) == pytest.approx(np.linalg.norm(a - b) ** 2 / 64, rel=1e-5)


@given(st.integers(45, 175), st.floats(15, 60))
def test_the_spectrum_peaks_at_the_rate_at_any_frame_rate(bpm, fps):
    spectrum = jax.jit(losses.rate_spectrum)(tone(bpm, fps, 600), fps)
    assert 40 + int(spectrum.argmax()) == bpm
    assert spectrum.sum() == pytest.approx(1, abs=1e-5)


def test_the_range_of_rates_is_an_option():
    spectrum = losses.rate_spectrum(tone(200, 30), 30, bpm_range=(30, 220))
    assert (len(spectrum), 30 + int(spectrum.argmax())) == (191, 200)


@pytest.mark.parametrize("name", LOSSES)
def test_flat_waves_have_a_finite_loss_and_gradient(name):
    loss = jax.jit(jax.value_and_grad(lambda wave, true: LOSSES[name](wave, Target(true, 72, 30))))
    for level in (0.0, 3.0):
        for true in (tone(72, 30), np.zeros(160, np.float32)):
            value, gradient = loss(np.full(160, level, np.float32), true)
            assert np.isfinite(value)
            assert np.isfinite(gradient).all()


def test_the_dynamic_weight_follows_the_paper_without_compiling_again():
    wave, true, traces = tone(80, 30), tone(72, 30), []

    @jax.jit
    def both(progress):
        traces.append(progress)
        target = Target(true, 72, 30, progress)
        return LOSSES["dynamic"](wave, target), LOSSES["composite"](wave, target)

    temporal = 0.1 * (1 - np.corrcoef(wave, true)[0, 1])
    spectral = float(losses.spectral_ce(wave, 72, 30) + losses.spectral_kl(wave, 72, 30))
    for epoch in (1, 13, 25):
        dynamic, fixed = both(jnp.float32((epoch - 1) / 25))
        assert dynamic == pytest.approx(temporal + 5 ** ((epoch - 1) / 25) * spectral, rel=1e-5)
        assert fixed == pytest.approx(temporal + spectral, rel=1e-5)
    assert len(traces) == 1
