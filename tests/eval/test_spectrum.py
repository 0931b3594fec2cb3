import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rppg_jax.eval import fft_rate_bpm, snr_db, welch_rate_bpm
from rppg_jax.eval.spectrum import WELCH_SEGMENT_S, power_spectrum
from tests.eval.pulses import NOISES, tones

each_estimator = pytest.mark.parametrize("rate_of", [welch_rate_bpm, fft_rate_bpm])


@pytest.mark.parametrize(("fs_hz", "segment"), [(30, 256), (60, 512), (25, 213)])
def test_spectrum_equals_scipys_welch(fs_hz, segment):
    wave = np.random.default_rng(0).normal(size=1500)
    frequencies_hz, power = power_spectrum(wave, fs_hz, WELCH_SEGMENT_S)
    expected = signal.welch(wave, fs_hz, nperseg=segment, nfft=2 * (len(power) - 1))
    np.testing.assert_allclose(frequencies_hz, expected[0])
    np.testing.assert_allclose(power[1:-1], expected[1][1:-1])
    assert 60 * frequencies_hz[1] < 0.5


@each_estimator
@given(rate_bpm=st.floats(40, 170), fs_hz=st.sampled_from([15, 23.3, 30, 60]))
def test_a_pulse_on_a_strong_drift_reads_right(rate_of, rate_bpm, fs_hz):
    times_s, wave = tones(rate_bpm, (1, 0.4), fs_hz=fs_hz, noise=0.1)
    wave += 1000 + 5 * times_s + 20 * np.sin(0.3 * times_s)
    assert rate_of(wave, fs_hz) == pytest.approx(rate_bpm, abs=0.25)


@each_estimator
@pytest.mark.parametrize("rate_bpm", [40, 55, 72, 88])
@pytest.mark.parametrize("seconds", [10, 30])
def test_a_stronger_second_harmonic_is_not_the_rate(rate_of, rate_bpm, seconds):
    _, wave = tones(rate_bpm, (0.5, 1), seconds, noise=0.1)
    assert rate_of(wave, 30) == pytest.approx(rate_bpm, abs=1)
    assert rate_of(wave, 30, check_harmonics=False) == pytest.approx(2 * rate_bpm, abs=1)


@each_estimator
def test_a_plain_pulse_is_not_halved(rate_of):
    assert rate_of(tones(60, (0.3, 1))[1], 30) == pytest.approx(120, abs=0.5)
    rng = np.random.default_rng(0)
    rates = [rate_of(tones(110, seed=s)[1] + NOISES["pink"](rng, 900), 30) for s in range(50)]
    np.testing.assert_allclose(rates, 110, atol=2)


@each_estimator
@pytest.mark.parametrize(
    "wave", [np.empty(0), np.full(300, 0.1), np.full(300, np.nan), np.arange(300.0), np.ones(1)]
)
def test_no_pulse_has_no_rate(rate_of, wave):
    assert np.isnan(rate_of(wave, 30))


def test_snr_is_the_ratio_of_planted_powers():
    wave = tones(72, (1, 0.5))[1] + tones(110, (0.25,))[1]
    assert snr_db(wave, 30) == pytest.approx(10 * np.log10(1.25 / 0.25**2), abs=0.2)
    assert snr_db(wave, 30, rate_bpm=110) == pytest.approx(-snr_db(wave, 30), abs=0.2)
