import numpy as np
import pytest

from recorder.oximeter.simulated import Behaviour


def test_it_is_started_kept_alive_and_stopped_and_no_other_device_is_written_to(record, hidapi):
    outcome, _ = record("--seconds", 14)
    times_s, paths, reports = zip(*hidapi.written, strict=True)
    sent = [report[1:].rstrip(b"\0").hex() for report in reports]
    assert (outcome.code, set(paths), hidapi.path) == (0, {b"oximeter"}, None)
    assert sent[:4] == ["8e0311", "8101", "9b001b", "9b011c"]
    assert set(sent[4:-1]) == {"9a1a"} and sent[-1] == "9b7f1a"
    assert np.diff(times_s).max() < 5


@pytest.mark.oldest
@pytest.mark.parametrize("platform", ["linux", "win32", "darwin"])
def test_a_charger_with_the_same_numbers_is_no_oximeter(record, hidapi, on_system, platform):
    on_system(platform)
    del hidapi.products[b"oximeter"]
    outcome, made = record()
    assert outcome.code == 2 and "none found" in outcome.err and "--oximeter none" in outcome.err
    assert not hidapi.written and not made.folder.exists()


def test_the_name_is_checked_again_once_it_is_open(record, hidapi):
    hidapi.renamed = "VR Tracker"
    assert "not an oximeter" in record()[0].err
    assert not hidapi.written and hidapi.path is None


def test_without_permission_the_udev_rule_is_printed(record, hidapi, on_system):
    hidapi.refuses = True
    outcome, _ = record()
    assert outcome.code == 2 and "/etc/udev/rules.d/" in outcome.err
    assert 'SUBSYSTEM=="hidraw", ATTRS{idVendor}=="28e9", ATTRS{idProduct}=="028a"' in outcome.err
    on_system("win32")
    assert "close any other program" in record()[0].err


def test_every_sample_is_kept_on_the_frames_clock(record, hidapi, camera):
    hidapi.behaviour = Behaviour(wave=lambda i: i % 128, rate_hz=59.9, hr_bpm=150, stalls=[(4, 5)])
    outcome, made = record("--seconds", 6)
    times_s, values = made.table("BVP").T
    first = round((times_s[0] - hidapi.truth.sample_time_s(0)) * 59.9)
    indices = first + np.arange(len(values))
    assert values.tolist() == (indices % 128).tolist()
    np.testing.assert_allclose(times_s, hidapi.truth.sample_time_s(indices), rtol=0, atol=0.01)
    assert times_s[0] < made.frame_times_s[0] and times_s[-1] > made.frame_times_s[-1]
    assert outcome.json["pulse_hz"] == pytest.approx(59.9, abs=0.1)
    assert made.table("HR")[:, 1].tolist() == [150] * 6
    assert made.table("SpO2")[:, 1].tolist() == [98] * 6


def test_a_finger_that_is_out_leaves_no_rows_and_is_timed(record, hidapi):
    hidapi.behaviour = Behaviour(finger_out=[(4, 8)])
    outcome, made = record("--seconds", 8)
    assert np.diff(made.table("BVP")[:, 0]).max() == pytest.approx(4, abs=0.05)
    assert outcome.json["finger_out_s"] == pytest.approx(4, abs=0.05)
    assert outcome.json["pulse_samples_lost"] == 0 and len(made.table("HR")) == 4
    assert "No finger." in outcome.err


def test_corrupt_packets_are_left_out_and_counted(record, hidapi):
    hidapi.behaviour = Behaviour(wave=lambda index: index % 128, corrupt_share=0.03)
    outcome, made = record("--seconds", 5)
    missing = (np.diff(made.table("BVP")[:, 1]) % 128 - 1).sum()
    assert 0 < missing == outcome.json["pulse_samples_lost"] < 30


def test_one_that_never_speaks_is_reported_before_anything_is_made(record, hidapi):
    hidapi.behaviour = Behaviour(stalls=[(0, 60)])
    outcome, made = record("--seconds", 5)
    assert outcome.code == 2 and "sent no pulse for 5 s" in outcome.err
    assert not made.folder.exists()
