import numpy as np
import pytest

from experiments.benchmarks.interval_pulses import RHYTHMS, beat_times, beat_wave, irregular_pulse
from rppg_jax.eval import measure_vitals
from rppg_jax.tables.waves import read_wave

pytestmark = pytest.mark.filterwarnings("error")


def assert_called_irregular(vitals, true_bpm):
    assert (vitals.reliable, vitals.hrv_reliable) == (False, False)
    assert "irregular" in vitals.doubt
    assert np.isnan([vitals.sdnn_ms, vitals.rmssd_ms, vitals.pnn50_percent]).all()
    assert vitals.hr_interval_bpm[0] < true_bpm < vitals.hr_interval_bpm[1]


@pytest.mark.parametrize(("name", "true_bpm"), [("bigeminy", 72.7), ("bigeminy_mild", 71.0)])
@pytest.mark.parametrize(("seconds", "sign"), [(70, 1), (70, -1), (12, 1)])
def test_every_beat_of_bigeminy_is_counted(real_data, name, true_bpm, seconds, sign):
    times_s, wave = read_wave(real_data / "awkward" / f"{name}.csv")
    vitals = measure_vitals(times_s[times_s < seconds], sign * wave[times_s < seconds])
    assert_called_irregular(vitals, true_bpm)
    assert vitals.hr_bpm == pytest.approx(true_bpm, abs=1 if seconds > 60 else 2)


@pytest.mark.parametrize(("name", "bpm"), [("fibrillation", 93.7), ("fibrillation_fast", 145.7)])
def test_fibrillation_with_symmetric_beats(real_data, name, bpm):
    vitals = measure_vitals(*read_wave(real_data / "awkward" / f"{name}.csv"))
    assert_called_irregular(vitals, bpm)
    assert vitals.hr_bpm == pytest.approx(bpm, abs=2)


@pytest.mark.parametrize("rhythm", RHYTHMS)
def test_each_irregular_rhythm_is_named(rhythm):
    for seed, seconds in ((100, 30), (101, 30), (102, 60), (103, 150)):
        times_s, wave, beats_s = irregular_pulse(rhythm, seed, seconds)
        assert_called_irregular(measure_vitals(times_s, wave), 60 / np.diff(beats_s).mean())


@pytest.mark.parametrize("rate_bpm", [40, 55, 75, 120])
def test_deep_breathing_and_a_dicrotic_wave_are_regular(rate_bpm):
    times_s, beats_s = (
        np.arange(1800) / 30,
        beat_times(np.random.default_rng(0), rate_bpm, 60, 0.06),
    )
    vitals = measure_vitals(times_s, beat_wave(times_s, beats_s, echo=0.4))
    assert (vitals.hr_bpm, vitals.doubt) == (pytest.approx(rate_bpm, abs=1), None)


def test_one_premature_beat_is_only_left_out():
    times_s, beats_s = np.arange(1800) / 30, beat_times(np.random.default_rng(0), 70, 60, 0.03)
    plain = measure_vitals(times_s, beat_wave(times_s, beats_s))
    beats_s[30] -= 0.28
    vitals = measure_vitals(times_s, beat_wave(times_s, beats_s))
    assert (vitals.rmssd_ms, vitals.hrv_reliable) == (pytest.approx(plain.rmssd_ms, abs=2), True)
