import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.retime import retime

AT_S = np.arange(15, 75) / 30


@given(st.floats(15, 120), st.integers(0, 99))
def test_a_pulse_keeps_its_shape_and_phase_at_any_uneven_rate(fps, seed):
    count = int(3 * fps)
    times_s = (np.arange(count) + np.random.default_rng(seed).uniform(-0.2, 0.2, count)) / fps
    values = np.sin(2 * np.pi * times_s)[:, None, None] * np.ones((2, 3))
    retimed = retime(times_s, values, AT_S)
    assert retimed.shape == (60, 2, 3) and retimed.dtype == np.float32
    np.testing.assert_allclose(retimed[:, 1, 2], np.sin(2 * np.pi * AT_S), atol=0.05)


def test_flicker_does_not_fold_into_the_pulse_band():
    times_s = np.arange(360) / 120
    assert np.abs(retime(times_s, np.sin(2 * np.pi * 31 * times_s), AT_S)).max() < 0.05


def test_ends_hold_their_value():
    assert retime(np.array([1.0, 2.0]), np.array([3.0, 5.0]), np.arange(4.0)).tolist() == [
        3,
        3,
        5,
        5,
    ]
    assert retime(np.array([1.0]), np.array([3.0]), np.arange(2.0)).tolist() == [3, 3]
