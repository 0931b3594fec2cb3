import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_tools.audit import measure_offset
from data_tools.audit.health import count_dropped
from tests.eval.pulses import NOISES, beat_times, beat_wave


def waves(seed=0, rate_bpm=72, seconds=30, fps=30, told_s=lambda t: t, variability=0.05):
    """Times, a noisy face, and a finger of another shape that shows the moments `told_s(times)`."""
    rng = np.random.default_rng(seed)
    beats_s = beat_times(rng, rate_bpm, 1.3 * seconds + 20, variability) - 8
    times_s = np.arange(round(seconds * fps)) / fps
    face = beat_wave(times_s, beats_s, rise_s=0.07, echo=0.25)
    face += 0.1 * face.std() * rng.standard_normal(len(face))
    return times_s, face, beat_wave(told_s(times_s), beats_s)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    delay_s=st.floats(-2.8, 2.8),
    rate_bpm=st.floats(48, 150),
    seconds=st.sampled_from([20, 45]),
    fps=st.sampled_from([15, 25, 30, 60]),
    sign=st.sampled_from([1, -1]),
)
def test_a_planted_delay_is_found_to_a_frame(seed, delay_s, rate_bpm, seconds, fps, sign):
    times_s, face, finger = waves(seed, rate_bpm, seconds, fps, lambda t: t - delay_s)
    found = measure_offset(times_s + 1.7e9, face, 500 + sign * 40 * finger)
    assert (found.status, found.inverted, found.drift_ppm) == ("sure", sign < 0, 0)
    assert found.offset_s == pytest.approx(delay_s, abs=1 / fps)


@pytest.mark.parametrize("beats", [-1, 0.5, 1, 2])
def test_whole_and_half_beats_are_delays(beats):
    found = measure_offset(*waves(rate_bpm=60, told_s=lambda t: t - beats))
    assert (found.status, found.inverted) == ("sure", False)
    assert found.offset_s == pytest.approx(beats, abs=1 / 30)


def test_gaps_in_face_reference_and_time():
    times_s, face, finger = waves(seconds=40, told_s=lambda t: t + 1.3)
    face[200:300], finger[500:620] = np.nan, np.nan
    kept = (np.random.default_rng(0).random(1200) > 0.05) & (np.abs(times_s - 30) > 1)
    found = measure_offset(times_s[kept], face[kept], finger[kept])
    assert found.status == "sure"
    assert found.offset_s == pytest.approx(-1.3, abs=1 / 30)


def test_a_rate_that_falls_after_exercise():
    rng = np.random.default_rng(0)
    beats_s = np.cumsum(np.linspace(0.4, 0.8, 330) * rng.normal(1, 0.02, 330)) - 5
    times_s = np.arange(180 * 30) / 30
    face = beat_wave(times_s, beats_s) + rng.normal(0, 0.05, len(times_s))
    found = measure_offset(times_s, face, beat_wave(times_s - 0.9, beats_s))
    assert found.status == "sure"
    assert found.offset_s == pytest.approx(0.9, abs=1 / 30)


@pytest.mark.parametrize("drift", [0.004, -0.02, 0.2])
def test_a_wrong_clock_rate(drift):
    found = measure_offset(*waves(seconds=60, told_s=lambda t: (t - 0.4) / (1 + drift)))
    assert found.status == "sure"
    assert found.offset_s == pytest.approx(0.4, abs=1 / 30)
    assert found.drift_ppm / 1e6 == pytest.approx(drift, abs=1 / 30 / 60)


@pytest.mark.parametrize("jump_s", [0.2, 0.5, 60 / 72])
def test_an_offset_that_jumps_is_not_sure(jump_s):
    found = measure_offset(*waves(seconds=60, told_s=lambda t: t - jump_s * (t > 35)))
    assert found.status != "sure"


@pytest.mark.parametrize("rate_bpm", [50, 72, 131])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_perfectly_periodic_pulse_is_ambiguous(rate_bpm, noisy):
    times_s, face, finger = waves(0, rate_bpm, told_s=lambda t: t - 0.7, variability=0)
    found = measure_offset(times_s, face if noisy else finger, finger)
    assert found.status == "ambiguous"
    assert found.confidence < 0.5


def test_noise_and_other_people_are_never_sure():
    times_s, _, finger = waves()
    rng = np.random.default_rng(0)
    strangers = [waves(seed)[1] for seed in range(1, 13)]
    for video in [*strangers, *(noise(rng, len(times_s)) for noise in NOISES.values())]:
        assert measure_offset(times_s, video, finger).status != "sure"


def test_an_offset_past_the_range_is_not_taken_for_one_inside():
    arrays = waves(told_s=lambda t: t - 4.2)
    assert measure_offset(*arrays).status == "out_of_range"
    wider = measure_offset(*arrays, max_offset_s=5)
    assert (wider.status, wider.offset_s) == ("sure", pytest.approx(4.2, abs=1 / 30))


@pytest.mark.parametrize("frames", [1, 2, 60, 100, 150, 220, 260])
@pytest.mark.filterwarnings("error")
def test_a_short_recording_gives_no_wrong_answer(frames):
    found = measure_offset(*(each[:frames] for each in waves(told_s=lambda t: t - 1.5)))
    assert found.status != "sure" or abs(found.offset_s - 1.5) < 1 / 30


@pytest.mark.parametrize("value", [0.0, 512.0, np.nan])
def test_a_flat_reference_has_no_offset(value):
    times_s, face, _ = waves()
    found = measure_offset(times_s, face, np.full(len(face), value))
    assert (found.status, found.confidence) == ("no_signal", 0)
    assert np.isnan(found.offset_s)


@given(lost=st.sets(st.integers(1, 290), max_size=20), fps=st.floats(10, 120))
def test_dropped_frames_are_counted(lost, fps):
    assert count_dropped(np.delete(np.arange(300) / fps, list(lost))) == len(lost)


def test_a_frame_that_is_stamped_late_is_not_dropped():
    times_s = np.arange(300) / 30
    times_s[100:102] += [0.05, 0.025]
    assert count_dropped(times_s) == 0
