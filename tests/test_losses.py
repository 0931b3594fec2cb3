import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def official(real_data):
    return dict(np.load(real_data / "baselines" / "losses.npz"))


def assert_official(function, waves, official, name, gradient=None):
    value, slope = jax.jit(jax.value_and_grad(function))(waves)
    np.testing.assert_allclose(value, official[name], atol=1e-5)
    wanted = official[gradient or f"{name}_grad"]
    np.testing.assert_allclose(slope, wanted, atol=1e-3 * np.abs(wanted).max())


@pytest.mark.parametrize("term", losses.SincTerms._fields)
@pytest.mark.parametrize("suffix", ["", "_speed"])
def test_sinc_equals_the_official_code(term, suffix, official):
    speed = official["sinc_speed"] if suffix else 1.0
    assert_official(
        lambda waves: getattr(losses.sinc_terms(waves, 30, speed), term),
        official["sinc_waves"],
        official,
        f"sinc_{term}{suffix}",
    )


def test_contrast_phys_equals_the_official_code(official):
    terms = functools.partial(losses.contrast_terms, fps=30, offsets=official["contrast_offsets"])
    waves = official["contrast_waves"]
    wanted = [official["contrast_positive"], -official["contrast_negative"]]
    np.testing.assert_allclose(terms(waves), wanted, atol=1e-6)
    assert_official(
        lambda x: jnp.subtract(*terms(x)), waves, official, "contrast_loss", "contrast_grad"
    )


def test_contrast_phys_takes_every_pair_of_a_larger_batch():
    waves = np.random.default_rng(0).normal(size=(4, 2, 90)).astype(np.float32)
    loss = jax.jit(lambda x: losses.contrast_phys(x, Target(None, None, 30)))
    pairs = [loss(waves[[a, b]]) for a in range(4) for b in range(a)]
    assert loss(waves) == pytest.approx(np.mean(pairs), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["toolbox", "authors"])
def test_rhythmformer_equals_the_official_code(form, official):
    loss = functools.partial(losses.rhythmformer, authors=form == "authors")
    target = Target(official["rhythm_label"], 0, 30)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(official["rhythm_pred"], target)
    np.testing.assert_allclose(values, official[f"rhythmformer_{form}_loss"], atol=1e-4)
    np.testing.assert_allclose(slopes, official[f"rhythmformer_{form}_grad"], atol=1e-5)


def test_rhythmmamba_and_both_pearsons_equal_the_official_code(official):
    waves, target = official["rhythm_pred"], Target(official["rhythm_label"], 0, 30)
    mamba = jax.jit(jax.vmap(losses.rhythmmamba))(waves, target)
    np.testing.assert_allclose(mamba, official["rhythmmamba_loss"], atol=1e-4)
    over_time = jax.vmap(losses.pearson)(waves, target).mean()
    assert over_time == pytest.approx(official["neg_pearson_over_time"], abs=1e-5)
    over_batch = losses.batch_pearson(waves, target)
    assert over_batch == pytest.approx(official["neg_pearson_over_batch"], abs=1e-5)


@pytest.mark.parametrize("fps", [15, 35])
def test_the_rhythm_losses_filter_as_scipy_does_at_any_frame_rate(fps):
    wave = np.random.default_rng(fps).normal(size=160).astype(np.float32)
    design = scipy.signal.butter(1, (0.75, 2.5), "bandpass", fs=fps)
    wanted = scipy.signal.filtfilt(*design, losses.rhythm._detrending(160) @ wave)
    np.testing.assert_allclose(losses.rhythm._filtered(wave, fps, (0.75, 2.5)), wanted, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_takes_a_target_under_jit_and_vmap(name):
    loss, rates = getattr(losses, name.replace("-", "_")), np.float32([60, 90])
    labels = np.stack([tone(rate, 30, 64) for rate in rates])
    waves = labels + np.random.default_rng(0).normal(size=labels.shape).astype(np.float32)
    batched = jax.jit(jax.vmap(loss))(waves, Target(labels, rates, 30.0, bpm_range=(50, 99)))
    alone = jax.jit(loss)(waves[1], Target(labels[1], 90, np.array(30.0), bpm_range=(50, 99)))
    assert batched[1] == pytest.approx(float(alone), abs=1e-5)


@pytest.mark.slow
def test_a_target_is_still_a_named_tuple_that_can_name_axes():
    labels = np.stack([tone(60, 30), tone(90, 30)])
    target = Target(labels, np.float32([60, 90]), np.float32([30, 30]))
    wanted = jax.vmap(losses.dynamic)(labels, target)
    for axes in (Target(0, 0, None, None, None), Target(0, 0, None)):
        for fps in (30, jnp.array(30.0)):
            found = jax.vmap(losses.dynamic, (0, axes))(labels, target._replace(fps=fps))
            np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert target[3:] == (0.0, (40, 179))
