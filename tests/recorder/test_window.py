"""The preview's picture, and both windows on a real X server."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import ImageGrab

from recorder.display import open_window
from recorder.drawing import AMBER, FRAME_PX, GREEN, RED, View, draw
from rppg_jax.video.resize import Box
from tests.recorder.fakes import Recorded
from tests.recorder.test_endings import wait_for
from tests.support.videos import write_face_video

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs X11")


def where(picture, colour):
    return np.nonzero((picture == colour).all(axis=-1))


def test_the_picture_has_box_text_and_a_trace_with_gaps_and_leaves_the_frame_alone():
    frame = np.zeros((240, 320, 3), np.uint8)
    view = View("REC", warning="No finger. " * 7, trace=[0, 1, 0, None, None, None, 1, 0, 1])
    picture = draw(view, frame, Box(100, 50, 80, 80))
    rows, columns = where(picture, GREEN)
    edges = [columns.min(), columns.max(), rows.min(), rows.max()]
    assert edges == pytest.approx([200, 360, 100, 260], abs=2)
    trace = where(picture, RED)[1]
    assert trace.min() < 20 and trace.max() > 620 and not ((trace > 180) & (trace < 460)).any()
    assert 500 < where(picture, AMBER)[1].max() < 635 and not frame.any()


@linux_only
@pytest.mark.parametrize(
    ("av_came_first", "message"), [(False, "continuing without"), (True, "import cv2 first")]
)
def test_a_window_that_cannot_open_costs_nothing_else(monkeypatch, capsys, av_came_first, message):
    monkeypatch.setenv("DISPLAY", "no display")
    # In this process, the true answer depends on what other tests have imported.
    monkeypatch.setattr("recorder.display.breaks_opencv_windows", lambda: av_came_first)
    assert open_window("rppg") is None
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def display(skip_outside_ci):
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        skip_outside_ci("needs Xvfb and xdotool")
    command = [
        "Xvfb",
        "-displayfd",
        "1",
        "-nolisten",
        "tcp",
        "-noreset",
        "-screen",
        "0",
        "800x800x24",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [
        "from recorder.live import LivePulse",
        "from rppg_jax.video import Video; assert 'cv2' not in sys.modules",
        "import recorder.output.formats",
    ],
)
def test_opencvs_window_works_after_our_imports(display, first):
    show = "import cv2, numpy; cv2.imshow('a', numpy.zeros((9, 9))); cv2.waitKey(1)"
    line = [sys.executable, "-c", f"import sys; {first}; {show}"]
    subprocess.run(line, env=os.environ | {"DISPLAY": display}, timeout=300, check=True)


# Each try has a new connection to the display, and shares one core with the thread that reads it.
STARVED = """
import os, time, numpy
from PIL import ImageGrab
from recorder.display import Window

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
for level in range(100, 130):
    if not os.fork():
        window, deadline_s = Window("a"), time.monotonic() + 30
        while time.monotonic() < deadline_s:
            window.show(numpy.full((200, 200, 3), level, "uint8"))
            if ImageGrab.grab(xdisplay="").getpixel((150, 150)) == (level,) * 3:
                os._exit(0)
            time.sleep(0.05)
        os._exit(1)
    assert os.wait()[1] == 0, f"window {level - 99} was never painted"
"""


@linux_only
@pytest.mark.slow
def test_the_window_is_painted_on_a_busy_machine(display):
    env = os.environ | {"DISPLAY": display}
    subprocess.run([sys.executable, "-c", STARVED], env=env, timeout=600, check=True)


def test_only_one_module_imports_pyav():
    root = Path(__file__).parents[2]
    importers = [
        path.name
        for package in ("rppg_jax", "data_tools", "recorder")
        for path in (root / package).rglob("*.py")
        if re.search(r"^\s*(import|from) av\b", path.read_text(), re.MULTILINE)
    ]
    assert importers == ["libav.py"]


@linux_only
def test_our_window_never_hangs_after_the_users_own_import_of_pyav(display):
    code = (
        "import av, numpy; from recorder.display import open_window; window = open_window('a');"
        "window and window.show(numpy.zeros((9, 9, 3), 'uint8'))"
    )
    env = os.environ | {"DISPLAY": display}
    subprocess.run([sys.executable, "-c", code], env=env, timeout=300, check=True)


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize("command", ["record", "live"])
def test_the_window_shows_the_face_box_and_the_pulse_and_q_stops(display, tmp_path, command):
    # It outlasts any test, and leaves a loaded machine time to catch a few seconds on end.
    times_s = [*np.arange(400) / 10, 600]
    video = write_face_video(tmp_path / "a.mkv", times_s=times_s, size=(120, 160))
    flags = {
        "record": ("--out", tmp_path, "--subject", "p1", "--task", "R1", "--oximeter", "simulated"),
        "live": ("--model", "pos"),
    }[command]
    env = os.environ | {"DISPLAY": display}

    seen = {}

    def shows_all():
        screen = np.array(ImageGrab.grab(xdisplay=display).convert("RGB"))[..., ::-1]
        has_begun = command == "live" or (tmp_path / "p1/R1/BVP.csv").exists()
        seen["trace columns"] = len(set(where(screen[FRAME_PX + 105 :], RED)[1]))
        seen["box pixels"] = len(where(screen[:FRAME_PX], GREEN)[0])
        seen["window pixels"] = int(screen.any(axis=-1).sum())
        return has_begun and seen["trace columns"] > 100 and seen["box pixels"] > 1000

    line = [sys.executable, "-m", "rppg_jax", command, "--camera", video, *flags]
    with subprocess.Popen(line, env=env | {"PYTHONFAULTHANDLER": "1"}) as process:
        try:
            wait_for(shows_all, process)
            subprocess.run(["xdotool", "mousemove", "300", "300", "key", "q"], env=env, check=True)
            assert process.wait(120) == 0
        except AssertionError:
            print(f"exit code {process.poll()}, last on screen: {seen}")
            process.send_signal(signal.SIGABRT)  # Prints where each of its threads is.
            process.wait(60)
            raise
        finally:
            process.kill()
    if command == "record":
        assert Recorded(tmp_path / "p1/R1").info["ended"] == "stopped by the user"
