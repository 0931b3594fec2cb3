"""The interval, the verdicts and the rate over time, on simulated waves and on real ones."""

from dataclasses import astuple

import numpy as np
import pytest

from experiments.benchmarks import interval_calibration as bench
from experiments.benchmarks.interval_pulses import beat_times, beat_wave, tones
from rppg_jax.eval import Reading, Vitals, find_beats, measure_hrv, measure_vitals, rate_over_time
from rppg_jax.tables.waves import read_wave

pytestmark = pytest.mark.filterwarnings("error")
TIMES_S = np.arange(1800) / 30


def width_bpm(vitals):
    return np.diff(vitals.hr_interval_bpm)[0]


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [np.inf, 10])
def test_real_camera_waves(real_data, seconds):
    found = bench.figures(list(bench.real(real_data / "camera_waves", seconds)))
    assert found["interval holds"] >= 0.85
    assert found["median width, bpm"] <= 6
    assert (found["of them reliable"] >= 0.8, found["reliable but wrong"]) == (True, 0)
    if np.isinf(seconds):
        assert (found["count"], found["hrv_reliable"] >= 0.25) == (20, True)
        assert found["its RMSSD error, ms"] <= 15


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [10, 20])
@pytest.mark.parametrize("folder", ["green_traces", "camera_waves"])
def test_real_waves_read_at_least_as_well_as_by_the_tallest_peak(real_data, folder, seconds):
    found = bench.figures(list(bench.real(real_data / folder, seconds)))
    assert found["MAE"] <= found["plain MAE"]
    assert (found["within 5"] >= found["plain within 5"], found["reliable but wrong"]) == (True, 0)


def test_simulated_waves_from_clean_to_hopeless():
    found = bench.figures([bench.simulated(2_000_000 + seed, 15) for seed in range(80)])
    assert found["right"] < found["count"]
    assert (found["interval holds"] >= 0.9, found["reliable but wrong"]) == (True, 0)
    assert found["median width, bpm"] <= 6


def test_the_interval_widens_with_noise_and_narrows_with_time():
    clean, noisy, lost = (measure_vitals(*tones(80, seconds=10, noise=n)) for n in (0.1, 0.8, 30))
    longer = measure_vitals(*tones(80, seconds=60, noise=0.8))
    assert width_bpm(clean) < width_bpm(noisy) < 10 < 60 < width_bpm(lost)
    assert width_bpm(longer) < width_bpm(noisy)
    assert (clean.doubt, "no steady beat" in lost.doubt) == (None, True)


@pytest.mark.parametrize("fundamental", [0.25, 0.4, 0.6, 1.0])
def test_a_taller_second_harmonic_is_not_the_rate(fundamental):
    vitals = measure_vitals(*tones(62, (fundamental, 1), noise=0.2))
    assert vitals.hr_bpm == pytest.approx(62, abs=0.5)


def test_a_trace_of_half_the_rate_makes_it_ambiguous():
    vitals = measure_vitals(*tones(62, (0.12, 1), noise=0.2))
    low_bpm, high_bpm = vitals.hr_interval_bpm
    assert (low_bpm < 62, high_bpm > 124, "could also be" in vitals.doubt) == (True, True, True)


def test_two_equal_rhythms_are_both_plausible():
    times_s, wave = tones(70)
    vitals = measure_vitals(times_s, wave + tones(118)[1])
    low_bpm, high_bpm = vitals.hr_interval_bpm
    assert (low_bpm < 70, high_bpm > 118, vitals.reliable) == (True, True, False)


@pytest.mark.parametrize("noisy_minutes", [1, 5])
def test_a_long_wave_is_read_from_its_sound_blocks(noisy_minutes):
    times_s, wave = tones(72, seconds=600, fs_hz=15, noise=0.2)
    lost = times_s < 60 * noisy_minutes
    wave[lost] = np.random.default_rng(0).normal(size=lost.sum())
    vitals = measure_vitals(times_s, wave)
    assert vitals.hr_interval_bpm[0] < 72 < vitals.hr_interval_bpm[1]
    assert vitals.reliable == (noisy_minutes == 1)


@pytest.mark.parametrize("variability", [0.015, 0.05])
def test_timing_noise_is_taken_out_of_hrv(variability):
    errors_ms = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        beats_s = beat_times(rng, 80, 60, variability)
        wave = beat_wave(TIMES_S, beats_s, 0.1) + 0.07 * rng.normal(size=len(TIMES_S))
        true = measure_hrv(1000 * np.diff(beats_s[(beats_s > 0) & (beats_s < 60)]))
        raw = measure_hrv(find_beats(TIMES_S, wave).intervals_ms)
        found = astuple(measure_vitals(TIMES_S, wave))[1:3], astuple(raw)[:2]
        errors_ms.append(np.abs(np.subtract(found, astuple(true)[:2])))
    denoised, raw = np.mean(errors_ms, axis=0)
    assert np.all(denoised < 0.6 * raw)


def test_a_clean_waves_hrv_is_left_as_it_is_and_trusted_if_long_enough():
    beats_s = beat_times(np.random.default_rng(0), 65, 60)
    wave = beat_wave(TIMES_S, beats_s)
    true = measure_hrv(1000 * np.diff(beats_s[(beats_s > 0) & (beats_s < 60)]))
    vitals, short = measure_vitals(TIMES_S, wave), measure_vitals(TIMES_S[:300], wave[:300])
    assert astuple(vitals)[1:3] == pytest.approx(astuple(true)[:2], abs=1.5)
    assert (vitals.hrv_reliable, short.reliable, short.hrv_reliable) == (True, True, False)


def test_the_rate_over_time_follows_a_climb_and_leaves_gaps_empty():
    rates_bpm = 60 + TIMES_S
    wave = np.sin(2 * np.pi * np.cumsum(rates_bpm) / 1800)
    wave[(TIMES_S > 25) & (TIMES_S < 40)] = np.nan
    series = rate_over_time(TIMES_S + 1.7e9, wave, step_s=5)
    middles_s = series.times_s - 1.7e9
    np.testing.assert_allclose(middles_s, np.arange(5, 56, 5), atol=0.01)
    whole = (middles_s < 21) | (middles_s > 44)
    np.testing.assert_array_equal(series.reliable, whole)
    np.testing.assert_allclose(series.hr_bpm[whole], 60 + middles_s[whole], atol=1)
    assert np.isnan(series.hr_bpm[5:7]).all()


def test_the_rate_over_time_of_odd_waves():
    times_s, wave = tones(72, seconds=24)
    assert rate_over_time(times_s[:250], wave[:250]).reliable.tolist() == [True]
    assert rate_over_time([], []).times_s.size == 0
    assert np.isnan(rate_over_time([0.0], [1.0]).hr_bpm).all()
    assert len(rate_over_time(times_s + 1e9 * (times_s > 12), wave, step_s=4).times_s) < 10
    with pytest.raises(ValueError, match="8 s or more"):
        rate_over_time(times_s, wave, window_s=3)


@pytest.mark.parametrize("subject", [24, 35])
def test_real_rates_that_drift(real_data, subject):
    path = real_data / "camera_waves" / f"subject{subject}.csv"
    series = rate_over_time(*read_wave(path, column="pos"), step_s=2)
    beats = find_beats(*read_wave(path, column="finger"))
    inside = np.abs(beats.times_s[1:] - series.times_s[:, None]) < 5
    true_bpm = np.array([60_000 / np.nanmean(beats.intervals_ms[each]) for each in inside])
    assert np.ptp(true_bpm) > 25
    assert np.mean((series.low_bpm < true_bpm) & (true_bpm < series.high_bpm)) >= 0.85
    assert np.median(series.high_bpm - series.low_bpm) <= 6
    assert np.abs(series.hr_bpm - true_bpm)[series.reliable].max() < 4


def test_fields_keep_their_places():
    assert Vitals(70, 1, 2, 3, 4, 0.9, True, 20).duration_s == 20
    assert Reading(rivals_bpm=(50,)).alternatives_bpm == Reading(1, 2, 3, 4, (50,)).rivals_bpm


def test_beats_lost_from_a_steady_pace_do_not_lower_the_rate():
    beats_s = beat_times(np.random.default_rng(0), 76, 20, 0.02)
    wave = beat_wave(TIMES_S[:600], np.delete(beats_s, [8, 14, 19, 25]))
    vitals = measure_vitals(TIMES_S[:600], wave)
    assert (vitals.hr_bpm, vitals.reliable) == (pytest.approx(76, abs=2), False)
    assert vitals.hr_interval_bpm[0] < 64
