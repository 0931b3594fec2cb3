"""Fitted times against the simulated device's own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.oximeter.protocol import Command, Sample, command_report, parse_report
from recorder.oximeter.simulated import Behaviour, SimulatedDevice
from recorder.oximeter.timing import SampleTimer
from tests.recorder.fakes import EPOCH_S

SETTLING = 75  # Samples that the recorder lets pass before it starts.


class LoneClock:
    now_s = EPOCH_S

    def now(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += max(seconds, 0)


def fit(seconds=30, **behaviour):
    """The timed samples, their errors, and how long each waited."""
    clock, timer = LoneClock(), SampleTimer(behaviour.get("backlog"))
    device = SimulatedDevice(clock, Behaviour(wave=lambda index: index % 128, **behaviour))
    samples, waits_s = [], []
    while clock.now() < EPOCH_S + seconds:
        for command in (Command.START_WAVE, Command.START_READINGS):
            device.write(command_report(command))
        if report := device.read(64, 100):
            timer.add(clock.now(), parse_report(bytes(report)))
        for timed in timer.release(clock.now()):
            if isinstance(timed.packet, Sample):
                samples.append(timed)
                waits_s.append(clock.now() - timed.time_s)
    values = np.array([timed.packet.value for timed in samples])
    indices = values[0] + np.r_[0, np.cumsum(np.diff(values) % 128)]
    times_s = np.array([timed.time_s for timed in samples])
    assert (np.diff(times_s) > 0.005).all()
    errors_s = np.abs(times_s - [device.sample_time_s(index) for index in indices])
    return samples, errors_s[SETTLING:], np.array(waits_s)


@pytest.mark.parametrize(
    "behaviour",
    [
        {},
        {"rate_hz": 57.7},
        {"rate_hz": 60.6},
        {"drift_per_s": 2e-4},
        {"jitter_s": 0.01},
        {"stalls": [(5, 5.3), (9, 11.5), (12, 12.1), (20, 26)]},
        {"stalls": [(8, 13)], "backlog": 63},
        {"lost_share": 0.03},
        {"corrupt_share": 0.02},
        {"lost_share": 0.01, "corrupt_share": 0.01, "rate_hz": 60, "stalls": [(9, 9.4)]},
    ],
    ids=str,
)
def test_times_are_within_10_ms(behaviour):
    assert fit(**behaviour)[1].max() < 0.010


@settings(max_examples=12)
@given(st.floats(58, 60.5), st.floats(0, 0.004), st.floats(3, 8), st.floats(0, 3), st.integers())
def test_drift_jitter_and_a_stall_together(rate_hz, jitter_s, at_s, stall_s, seed):
    stalls = [(at_s, at_s + stall_s)]
    samples, errors_s, _ = fit(14, rate_hz=rate_hz, jitter_s=jitter_s, stalls=stalls, seed=seed)
    assert errors_s.max() < 0.010
    assert set(np.diff([timed.packet.value for timed in samples]) % 128) == {1}


def test_times_keep_rising_on_a_line_that_is_mostly_noise():
    _, errors_s, _ = fit(lost_share=0.2, corrupt_share=0.2, jitter_s=0.01)
    assert np.median(errors_s) < 0.02


def test_lost_samples_are_counted_and_the_rest_leave_within_a_second():
    samples, _, waits_s = fit(lost_share=0.02, corrupt_share=0.01)
    missing = np.diff([timed.packet.value for timed in samples]) % 128 - 1
    assert missing.sum() > 20
    assert [timed.lost_before for timed in samples[1:]] == missing.tolist()
    assert waits_s.max() < 1


def test_the_arrivals_of_a_real_device_give_even_times(real_data):
    """That recorder kept one time a report. Early ones are taken to have held a reading."""
    arrivals_s = np.loadtxt(real_data / "recording/p001/v01/BVP.csv", delimiter=",", skiprows=1)[
        :, 0
    ]
    timer, times_s = SampleTimer(), []
    for arrived_s, step_s in zip(arrivals_s[1:], np.diff(arrivals_s), strict=True):
        timer.add(arrived_s, [Sample(1)] * (2 if step_s < 0.042 else 3))
        times_s += [timed.time_s for timed in timer.release(arrived_s)]
    steps_s = np.diff(times_s)
    assert 1 / np.median(steps_s) == pytest.approx(59.8, abs=0.3)
    assert np.mean(np.abs(steps_s - np.median(steps_s)) < 0.001) > 0.97
