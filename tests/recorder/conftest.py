import sys

import cv2
import pytest

from recorder import clock as clocks
from recorder.camera import webcam
from recorder.oximeter import usb
from tests.recorder.fakes import FakeCamera, FakeHidapi, Recorded, VirtualClock
from tests.support.flags import with_defaults


@pytest.fixture(autouse=True)
def no_real_devices(monkeypatch, tmp_path):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr(webcam, "LINUX_CAMERAS", tmp_path / "video4linux")


@pytest.fixture
def clock(monkeypatch):
    virtual = VirtualClock()
    monkeypatch.setattr(clocks, "start_clock", lambda: virtual)
    return virtual


@pytest.fixture
def on_system(monkeypatch):
    """Make the device code, and nothing else, believe that it runs on that system."""

    def pretend(platform):
        for module in (webcam, usb):
            monkeypatch.setattr(module, "sys", type("sys", (), {"platform": platform}))

    pretend("linux")
    return pretend


@pytest.fixture
def camera(monkeypatch, clock, on_system):
    monkeypatch.setattr(cv2, "VideoCapture", fake := FakeCamera(clock))
    return fake


@pytest.fixture
def hidapi(monkeypatch, clock, on_system):
    fake = FakeHidapi(clock)
    for name in ("hid", "hidraw"):
        monkeypatch.setitem(sys.modules, name, fake)
    return fake


@pytest.fixture
def record(rppg, tmp_path, camera, hidapi):
    """Run `rppg record` on the fake devices, in virtual time; give the outcome and the folder."""

    def run(*flags):
        where = ("--out", tmp_path / "set", "--subject", "p1")
        task = () if "--plan" in flags else ("--task", "R1")
        flags = with_defaults(flags, (*where, *task, "--size", "32x24"))
        outcome = rppg("record", "--no-preview", "--json", *flags)
        return outcome, Recorded(tmp_path / "set" / "p1" / "R1")

    return run
