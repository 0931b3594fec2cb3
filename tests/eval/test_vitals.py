from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.eval import measure_hrv, measure_vitals
from rppg_jax.tables.waves import read_wave
from tests.eval.pulses import NOISES, beat_times, beat_wave, hard_pulse, tones

pytestmark = pytest.mark.filterwarnings("error")


def errors(times_s, wave, true_ms):
    vitals, true = measure_vitals(times_s, wave), measure_hrv(true_ms)
    truth = (60000 / true_ms.mean(), true.sdnn_ms, true.rmssd_ms)
    return np.abs(np.subtract(astuple(vitals)[:3], truth))


@pytest.mark.parametrize("rate_bpm", [40, 72, 110, 170])
@pytest.mark.parametrize("amplitudes", [(1,), (1, 0.5, 0.2), (0.55, 1)])
@pytest.mark.parametrize(("seconds", "fs_hz"), [(10, 30), (30, 15), (20, 250)])
def test_a_steady_pulse_reads_right(rate_bpm, amplitudes, seconds, fs_hz):
    vitals = measure_vitals(*tones(rate_bpm, amplitudes, seconds, fs_hz, noise=0.05))
    assert vitals.hr_bpm == pytest.approx(rate_bpm, abs=0.5)
    assert vitals.reliable or amplitudes[0] < 1
    assert vitals.hr_interval_bpm[0] < rate_bpm < vitals.hr_interval_bpm[1]
    assert vitals.duration_s == pytest.approx(seconds)


@pytest.mark.parametrize("rate_bpm", [42, 55, 70, 85])
def test_a_varying_pulse_with_a_stronger_second_harmonic(rate_bpm):
    beats_s = beat_times(np.random.default_rng(1), rate_bpm, 60, 0.04)
    times_s = np.arange(1800) / 30
    phase = 2 * np.pi * np.interp(times_s, beats_s, np.arange(len(beats_s)))
    vitals = measure_vitals(times_s, 0.6 * np.sin(phase) + np.sin(2 * phase + 1))
    assert vitals.hr_bpm == pytest.approx(rate_bpm, abs=1)


@pytest.mark.parametrize(("seconds", "last_bpm"), [(60, 100), (600, 160)])
def test_a_climbing_rate_gives_its_mean(seconds, last_bpm):
    times_s = np.arange(30 * seconds) / 30
    phase = 2 * np.pi * np.cumsum(np.linspace(60, last_bpm, len(times_s))) / 1800
    vitals = measure_vitals(times_s, np.sin(phase) + 0.4 * np.sin(2 * phase))
    assert vitals.hr_bpm == pytest.approx((60 + last_bpm) / 2, abs=1)


@pytest.mark.parametrize("rate_bpm", [26, 29, 32, 36])
def test_a_very_slow_pulse_is_not_doubled(rate_bpm):
    times_s, rng = np.arange(1800) / 30, np.random.default_rng(rate_bpm)
    wave = beat_wave(times_s, beat_times(rng, rate_bpm, 60, 0.02), rise_s=0.04, echo=0.1)
    vitals = measure_vitals(times_s, wave + 0.03 * rng.normal(size=1800))
    assert vitals.hr_bpm == pytest.approx(rate_bpm, abs=1)


@pytest.mark.parametrize(("name", "column", "bpm"), [("slow", None, 30.2), ("dicrotic", "hr", 97)])
def test_real_waves_with_strong_harmonics(real_data, name, column, bpm):
    vitals = measure_vitals(*read_wave(real_data / "awkward" / f"{name}.csv", column=column))
    assert (vitals.hr_bpm, vitals.reliable) == (pytest.approx(bpm, rel=0.02), True)


def test_simulated_hard_recordings():
    found = np.array([errors(*hard_pulse(seed, noise=0.03)) for seed in range(200, 215)])
    assert found[:, 0].max() < 2
    assert np.all(np.median(found[:, 1:], axis=0) < 8)


def test_real_fingertip_waves_against_a_chest_strap(real_data):
    paths = sorted((real_data / "pulse").glob("*.csv"))
    straps = [np.loadtxt(path.with_name(f"{path.stem}_rr_ms.txt")) for path in paths]
    found = np.array([errors(*read_wave(p), ms) for p, ms in zip(paths, straps, strict=True)])
    assert np.isfinite(found).all()
    assert found[:, 0].mean() <= 0.41
    assert np.all(np.median(found[:, 1:], axis=0) <= (2.6, 3.6))


def test_clock_origin_scale_order_and_repeats_change_nothing():
    times_s = np.arange(900) / 30
    wave = beat_wave(times_s, beat_times(np.random.default_rng(0), 70, 30))
    shuffled = np.random.default_rng(0).permutation(np.r_[0:900, 0:900:7])
    changed = measure_vitals(times_s[shuffled] + 1.7e9, 1e-9 * wave[shuffled] + 1e-6)
    for found, plain in zip(astuple(changed), astuple(measure_vitals(times_s, wave)), strict=True):
        assert found == pytest.approx(plain, abs=0.05)


def test_a_hole_of_years_costs_nothing_and_is_not_signal():
    times_s, wave = tones(72, seconds=20)
    vitals = measure_vitals(times_s + 1e9 * (times_s >= 10), wave)
    assert (vitals.hr_bpm, vitals.duration_s) == pytest.approx((72, 20), abs=0.1)


def test_reliable_needs_eight_seconds_of_signal():
    times_s, wave = tones(72)
    assert measure_vitals(times_s[:240], wave[:240]).reliable
    assert not measure_vitals(times_s[:239], wave[:239]).reliable
    for filler in (np.nan, 0.0):
        assert not measure_vitals(times_s, np.where(times_s < 7.5, wave, filler)).reliable


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_not_reliable(kind):
    rng = np.random.default_rng(0)
    for count in [240] * 25 + [300] * 15 + [900] * 5:
        assert not measure_vitals(np.arange(count) / 30, NOISES[kind](rng, count)).reliable


NO_PULSE = {
    "flat": lambda t: 0 * t + 0.3,
    "nothing": lambda t: np.nan * t,
    "ramp": lambda t: 3 * t,
    "rounded ramp": lambda t: np.round(1.2 * t),
    "float32 ramp": lambda t: np.float32(100 + 0.013 * t),
    "curve": lambda t: t**2,
    "settling": lambda t: np.exp(-t / 3),
    "slow wave": lambda t: np.sin(0.5 * t),
    "breathing": lambda t: np.sin(2 * np.pi * 0.25 * t),
    "fast breathing": lambda t: np.sin(2 * np.pi * 0.4 * t),
    "step": lambda t: 1.0 * (t > 4),
    "spike": lambda t: np.exp(-(((t - 4) / 0.1) ** 2)),
    "flicker": lambda t: np.sin(2 * np.pi * 5 * t),
    "fast flicker": lambda t: np.sin(2 * np.pi * 10 * t + 1),
}


@pytest.mark.parametrize("kind", NO_PULSE)
@pytest.mark.parametrize("seconds", [8, 10, 60])
def test_drift_and_flicker_are_not_reliable(kind, seconds):
    times_s = np.arange(30 * seconds) / 30
    assert not measure_vitals(times_s, NO_PULSE[kind](times_s)).reliable


@given(
    count=st.integers(0, 500),
    step_s=st.sampled_from([0, 1e-6, 0.01, 0.033, 0.2, 5]),
    lost=st.sampled_from([0, 0.01, 0.5]),
    scale=st.sampled_from([1e-200, 1, 1e200]),
)
def test_any_samples_give_an_answer(count, step_s, lost, scale):
    rng = np.random.default_rng(count)
    wave = np.where(rng.random(count) < lost, np.nan, scale * rng.normal(size=count))
    vitals = measure_vitals(np.cumsum(step_s * rng.exponential(size=count)), wave)
    assert 0 <= vitals.quality <= 1
    assert vitals.reliable is False


@pytest.mark.parametrize("shape", [lambda p: 1 - p, lambda p: np.exp(-(((p - 0.5) / 0.05) ** 2))])
@pytest.mark.parametrize("rate_bpm", [41, 73])
def test_a_sharp_upstroke_is_not_taken_for_a_jump(shape, rate_bpm):
    times_s = np.arange(3000) / 100
    vitals = measure_vitals(times_s, shape(times_s * rate_bpm / 60 % 1))
    assert (vitals.hr_bpm, vitals.reliable) == (pytest.approx(rate_bpm, abs=0.2), True)


@pytest.mark.parametrize("change", ["stuck", "louder"])
def test_a_long_change_of_level_costs_no_beat(change):
    times_s = np.arange(30 * 100) / 30
    beats_s = beat_times(np.random.default_rng(0), 70, 100)
    wave, early = beat_wave(times_s, beats_s), times_s < 35
    changed = np.where(early, wave, 0) if change == "stuck" else np.where(early, 8 * wave, wave)
    seen_s = beats_s[(beats_s > 0) & (beats_s < (35 if change == "stuck" else 100))]
    true, found = measure_hrv(1000 * np.diff(seen_s)), measure_vitals(times_s, changed)
    assert found.hr_bpm == pytest.approx(60 / np.diff(seen_s).mean(), abs=1)
    assert found.rmssd_ms == pytest.approx(true.rmssd_ms, abs=5)
    assert found.quality > 0.8
