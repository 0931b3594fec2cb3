import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rppg_jax.eval import bandpass, detrend


@given(
    fs_hz=st.floats(15, 120),
    low_hz=st.floats(0.3, 1),
    high_hz=st.floats(2, 7),
    order=st.integers(1, 4),
    length=st.integers(30, 900),
)
def test_bandpass_equals_scipy_up_to_both_ends(fs_hz, low_hz, high_hz, order, length):
    wave = 100 + np.random.default_rng(length).normal(size=(2, length)).cumsum(axis=1)
    sections = signal.butter(order, [low_hz, high_hz], "bandpass", fs=fs_hz, output="sos")
    expected = signal.sosfiltfilt(sections, wave)
    np.testing.assert_allclose(bandpass(wave, fs_hz, low_hz, high_hz, order), expected, atol=1e-5)


def test_detrend_is_smoothness_priors_away_from_the_ends():
    wave = np.random.default_rng(0).normal(size=900).cumsum()
    curvature = np.diff(np.eye(900), 2, axis=0) / (2 * np.sin(np.pi * 0.3 / 30)) ** 2
    expected = wave - np.linalg.solve(np.eye(900) + curvature.T @ curvature, wave)
    np.testing.assert_allclose(detrend(wave, 30)[250:-250], expected[250:-250], atol=1e-3)


@pytest.mark.parametrize("apply", [bandpass, detrend])
def test_nothing_leaks_across_a_gap(apply):
    first, second = np.random.default_rng(0).normal(size=(2, 200))
    filtered = apply(np.concatenate([first, [np.nan], second + 1e6, [np.inf, 5.0]]), 30)
    expected = np.concatenate([apply(first, 30), [np.nan], apply(second, 30), [np.nan, 0]])
    np.testing.assert_allclose(filtered, expected, atol=1e-6)


def test_an_impossible_band_is_refused():
    with pytest.raises(ValueError, match="cannot band-pass"):
        bandpass(np.zeros(100), 30, 3.0, 1.0)


def test_the_package_loads_no_heavy_library():
    heavy = "{'jax', 'scipy', 'h5py', 'cv2'}"
    code = f"import sys, rppg_jax.eval; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
