import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data_tools.prepare.reference import clipped_share, wave_at
from rppg_jax.eval.sampling import stuck_samples
from tests.data_tools.miniatures import UNIX_S, clock, pulse


def test_a_20_hz_reference_is_interpolated_as_a_curve():
    pulse_s, at_s = clock(6, 20), clock(5, 30, 0.31)
    error = np.abs(wave_at(pulse_s, pulse(pulse_s), at_s) - pulse(at_s)).max()
    by_lines = np.abs(np.interp(at_s, pulse_s, pulse(pulse_s)) - pulse(at_s)).max()
    assert error < by_lines / 8


@pytest.mark.parametrize("hum_hz", [19.0, 21.5, 41.0, 59.0])
def test_a_256_hz_reference_does_not_alias(hum_hz):
    pulse_s, at_s = clock(8, 256), clock(6, 20, 1)
    hummed = pulse(pulse_s) + np.sin(2 * np.pi * hum_hz * pulse_s)
    np.testing.assert_allclose(wave_at(pulse_s, hummed, at_s), pulse(at_s), atol=0.005)


@pytest.mark.parametrize("hz", [20, 60, 256])
@pytest.mark.parametrize(("seconds", "expected_s"), [(1, 0), (2, 2), (5, 5)])
def test_a_stuck_reference_is_still_seen_to_be_stuck(hz, seconds, expected_s):
    pulse_s, at_s = clock(12, hz), clock(11, 30, 0.31)
    wave = np.where((pulse_s >= 3) & (pulse_s <= 3 + seconds), 64, 60 + 30 * pulse(pulse_s))
    stuck = stuck_samples(at_s, wave_at(pulse_s, wave, at_s))
    assert stuck.sum() / 30 == pytest.approx(expected_s, abs=0.15)


def test_one_value_a_frame_is_kept_exactly():
    times_s = UNIX_S + clock()
    wave = np.random.default_rng(0).normal(size=len(times_s))
    np.testing.assert_allclose(wave_at(times_s, wave, times_s), wave, atol=1e-9)


def test_repeated_times_and_bursts_do_not_ring():
    true_s, at_s = clock(6, 60), clock(5, 30, 0.5)
    for spread_s in (0, 1e-5):  # Three samples arrive in each USB report.
        arrived_s = np.repeat(true_s[1::3], 3) + spread_s * np.tile([-1, 0, 1], 120)
        np.testing.assert_allclose(wave_at(arrived_s, pulse(true_s), at_s), pulse(at_s), atol=0.12)


@given(
    hz=st.floats(15, 300),
    start_s=st.floats(-1, 1),
    hole_s=st.floats(1.2, 2),
    as_nan=st.booleans(),
    seed=st.integers(0, 99),
)
def test_only_what_the_reference_covers_has_a_value(hz, start_s, hole_s, as_nan, seed):
    pulse_s, at_s = clock(4, hz, start_s), clock(6)
    pulse_s += np.random.default_rng(seed).uniform(-0.2, 0.2, len(pulse_s)) / hz
    before, after = pulse_s < hole_s, pulse_s > hole_s + 0.4
    wave = np.where(before | after, pulse(pulse_s), np.nan)
    kept = before | after | as_nan
    result = wave_at(pulse_s[kept], wave[kept], at_s)
    spans = [pulse_s[part][[0, -1]] for part in (before, after)]
    covered = np.any([(at_s >= a - 1e-4) & (at_s <= b + 1e-4) for a, b in spans], axis=0)
    np.testing.assert_array_equal(np.isfinite(result), covered)
    np.testing.assert_allclose(result[covered], pulse(at_s)[covered], atol=0.06)


def test_clipped_share_counts_runs_at_either_limit():
    assert clipped_share(np.array([0, 0, 1, 9, 2, 9, 9, 9, 5, 5, np.nan])) == 0.5
    assert clipped_share(pulse(clock())) == 0
    assert clipped_share(np.ones(5)) == 1
