import numpy as np
import pytest

from rppg_jax.eval import find_beats, measure_hrv
from rppg_jax.eval.conditioning import steady_clock
from tests.eval.pulses import beat_times, beat_wave

TIMES_S = np.arange(1800) / 30


def planted(rate_bpm=70):
    beats_s = beat_times(np.random.default_rng(0), rate_bpm, 60)
    return beats_s, beat_wave(TIMES_S, beats_s)


def interval_errors_ms(beats, true_s):
    nearest = np.abs(beats.times_s[:, None] - true_s).argmin(axis=1)
    return (beats.intervals_ms - 1000 * np.diff(true_s)[nearest[:-1]])[beats.normal]


@pytest.mark.parametrize("rate_bpm", [40, 70, 170])
@pytest.mark.parametrize("sign", [1, -1])
def test_beats_are_placed_to_a_tenth_of_a_frame(rate_bpm, sign):
    true_s, wave = planted(rate_bpm)
    errors_ms = interval_errors_ms(find_beats(TIMES_S, sign * wave), true_s)
    assert len(errors_ms) > 0.9 * rate_bpm
    assert np.sqrt(np.mean(errors_ms**2)) < 3.3


@pytest.mark.parametrize("as_nan", [True, False])
def test_no_interval_crosses_a_gap(as_nan):
    true_s, wave = planted()
    hole = (true_s[30] + 0.3 < TIMES_S) & (true_s[30] + 0.6 > TIMES_S)
    holed = (TIMES_S, np.where(hole, np.nan, wave)) if as_nan else (TIMES_S[~hole], wave[~hole])
    beats = find_beats(*holed)
    assert not beats.normal[np.searchsorted(beats.times_s, TIMES_S[hole][0]) - 1]
    assert beats.normal.sum() > 60


def test_a_burst_of_motion_and_a_missing_beat_are_left_out():
    true_s, _ = planted()
    wave = beat_wave(TIMES_S, np.delete(true_s, 50))
    wave[600:690] += 3 * np.random.default_rng(0).normal(size=90)
    errors_ms = interval_errors_ms(find_beats(TIMES_S, wave), true_s)
    assert len(errors_ms) > 55
    assert np.abs(errors_ms).max() < 15


def test_jittery_stamps_are_steadied_but_true_uneven_times_are_kept():
    true_s, wave = planted()
    uneven_s = TIMES_S + np.random.default_rng(0).uniform(-0.012, 0.012, len(TIMES_S))
    assert np.std(steady_clock(uneven_s, wave) - TIMES_S) < 0.003
    assert np.std(steady_clock(uneven_s, beat_wave(uneven_s, true_s)) - uneven_s) < 0.001


def test_hrv_takes_no_difference_over_a_left_out_interval():
    hrv = measure_hrv([800, 860, 820, np.nan, 1000, 970, 1030])
    assert hrv.sdnn_ms == pytest.approx(np.std([800, 860, 820, 1000, 970, 1030], ddof=1))
    assert hrv.rmssd_ms == pytest.approx(np.sqrt((60**2 + 40**2 + 30**2 + 60**2) / 4))
    assert hrv.pnn50_percent == 50
    assert np.isnan(measure_hrv([800, 810]).sdnn_ms)
