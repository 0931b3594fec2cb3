"""Whatever ends a recording, it can be read and says what happened."""

import errno
import io
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

from recorder.output.folder import FolderWriter
from recorder.oximeter.simulated import Behaviour
from rppg_jax.data.dataset import open_dataset
from tests.recorder.fakes import Recorded, number_of, numbered_frame
from tests.support.videos import write_video


def assert_readable(made, least_s, spare_frames=0):
    frames, times_s = made.frames(), made.frame_times_s
    assert 0 <= len(frames) - len(times_s) <= spare_frames
    assert times_s[-1] - times_s[0] >= least_s
    np.testing.assert_array_equal(frames, [numbered_frame(number_of(frame)) for frame in frames])
    assert all(path.read_text().endswith("\n") for path in made.folder.glob("*.csv"))
    assert (np.diff(made.table("BVP")[:, 0]) > 0).all()


def send(number):
    """As Python would on that signal; a real one could not be timed in virtual time."""
    return lambda: signal.getsignal(number)(number, None)


@pytest.mark.parametrize(
    ("flags", "number", "code", "status", "ended"),
    [
        ((), signal.SIGINT, 0, "complete", "stopped by Ctrl-C"),
        (("--seconds", 60), signal.SIGINT, 130, "interrupted", "stopped by Ctrl-C"),
        (("--seconds", 60), signal.SIGTERM, 130, "interrupted", "stopped by SIGTERM"),
    ],
)
def test_a_request_to_stop(record, clock, hidapi, flags, number, code, status, ended):
    handler = signal.getsignal(number)
    clock.after(6, send(number))
    outcome, made = record(*flags)
    assert (outcome.code, made.info["status"], made.info["ended"]) == (code, status, ended)
    assert outcome.json["ended"] == ended and signal.getsignal(number) == handler
    assert_readable(made, 3.3)
    assert made.table("BVP")[-1, 0] > made.frame_times_s[-1]
    assert hidapi.written[-1][2].startswith(b"\0\x9b\x7f")


@pytest.mark.parametrize(("hangs", "cause"), [(False, "unplugged"), (True, "gave no frame")])
def test_an_unplugged_camera(record, camera, hangs, cause):
    camera.gone_at, camera.hangs = 180, hangs
    outcome, made = record("--seconds", 60)
    assert (outcome.code, made.info["status"]) == (2, "failed")
    assert cause in made.info["ended"] and cause in outcome.err
    assert_readable(made, 3.3)
    assert number_of(made.frames()[-1]) == 179


def test_an_unplugged_oximeter(record, hidapi):
    hidapi.behaviour = Behaviour(unplugged_at_s=6)
    outcome, made = record("--seconds", 60)
    assert outcome.code == 2 and made.info["ended"].startswith("oximeter: was unplugged")
    assert_readable(made, 3.3)
    assert made.table("BVP")[-1, 0] > hidapi.truth.sample_time_s(0) + 5.9


@pytest.fixture
def stall_disk(monkeypatch, clock):
    def stall(seconds):
        write = FolderWriter.write_frame

        def slowly(self, shot):
            clock.sleep(seconds if self.frames.count == 30 else 0)
            write(self, shot)

        monkeypatch.setattr(FolderWriter, "write_frame", slowly)

    return stall


@pytest.mark.parametrize(("stall_s", "lost"), [(3, 0), (12, 60)])
def test_capture_never_waits_on_the_disk(record, camera, stall_disk, stall_s, lost):
    stall_disk(stall_s)
    outcome, made = record("--seconds", 15)
    assert outcome.json["frames_lost"] == pytest.approx(lost, abs=lost / 30)
    assert stall_s < 5 or "Saving is 9 s behind." in outcome.err
    numbers = np.array([number_of(frame) for frame in made.frames()])
    np.testing.assert_allclose(made.frame_times_s, camera.time_s(numbers), rtol=0, atol=1e-5)
    every_s = np.sort(np.r_[made.frame_times_s, made.table("missed_frames")[:, 0]])
    np.testing.assert_allclose(np.diff(every_s), np.full(449, 1 / 30), atol=1e-5)
    assert np.diff(made.table("BVP")[:, 0]).max() < 0.02


def test_a_disk_that_never_answers_ends_the_recording(record, stall_disk):
    stall_disk(1e6)
    outcome, made = record()
    assert outcome.code == 2 and "has not responded for 30 s" in made.info["ended"]
    assert_readable(made, 0.9)


@pytest.mark.parametrize("room", [250_000, 251_500, 253_000, 254_500, 256_000])
def test_a_full_disk(record, monkeypatch, tmp_path, room):
    left, real_open = [room], Path.open

    class Cramped(io.FileIO):
        """Writes what still fits, as the system does, and then fails. Overwriting is free."""

        def write(self, data):
            reused = max(Path(self.name).stat().st_size - self.tell(), 0)
            block = 4096 if Path(self.name).name == "info.txt" else 0
            if not (fitting := min(len(data), max(reused, block) + left[0])):
                raise OSError(errno.ENOSPC, "No space left on device")
            left[0] -= max(fitting - max(reused, block), 0)
            return super().write(data[:fitting])

    def cramped_open(path, mode="r", buffering=-1, *args, **kwargs):
        if mode not in ("xb", "wb", "r+b"):
            return real_open(path, mode, buffering, *args, **kwargs)
        return io.BufferedWriter(Cramped(path, mode)) if buffering else Cramped(path, mode)

    monkeypatch.setattr(Path, "open", cramped_open)
    outcome, made = record("--formats", "ffv1", "png", "mjpg")
    assert (outcome.code, made.info["status"]) == (2, "failed")
    assert "No space left" in made.info["ended"] and "No space left" in outcome.err
    assert_readable(made, 0.9)
    count = len(made.frame_times_s)
    assert len(list((made.folder / "pictures_ZIP_RAW_RGB").iterdir())) == count
    assert len(made.frames("video_ZIP_MJPG.avi")) == outcome.json["frames"] == count


def test_at_any_moment_the_disk_is_under_a_second_behind(record, clock, tmp_path):
    """A copy of the open files is what a kill at that moment leaves."""
    moments_s = [5.0, 5.41, 6.83]
    for at_s in moments_s:
        clock.after(at_s, lambda s=at_s: shutil.copytree(tmp_path / "set/p1/R1", tmp_path / str(s)))
    began_s = clock.now()
    record("--seconds", 5, "--formats", "ffv1", "h264", "mjpg")
    for at_s in moments_s:
        left = Recorded(tmp_path / str(at_s))
        assert_readable(left, 2)
        assert left.info["status"] == "unfinished" and "killed" in left.info["ended"]
        assert left.frame_times_s[-1] > began_s + at_s - 0.1
        assert left.table("BVP")[-1, 0] > began_s + at_s - 1
        for lossy in ("video_ZIP_H264.avi", "video_ZIP_MJPG.avi"):
            assert len(left.frames(lossy)) == len(left.frame_times_s)


def wait_for(condition, process):
    deadline_s = time.monotonic() + 120
    while not (found := condition()):
        assert process.poll() is None and time.monotonic() < deadline_s
        time.sleep(0.05)
    return found


def start_recorder(tmp_path, *flags, **options):
    """A real process in real time, once it has stored 2 s of both frames and pulse."""
    times_s = [*np.arange(120) / 30, 600]  # It outlasts any test.
    rgb = (numbered_frame(number)[..., ::-1] for number in range(121))
    video = write_video(tmp_path / "a.mkv", rgb, times_s=times_s)
    where = ("--out", tmp_path / "set", "--subject", "p001", "--task", "R1")
    devices = ("--camera", video, "--oximeter", "simulated", "--no-preview")
    command = [sys.executable, "-X", "importtime", "-m", "rppg_jax", "record", *where, *devices]
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen([*command, *flags], stdout=log, stderr=log, **options)
    folder = tmp_path / "set/p001/R1"

    def rows(name):
        return (folder / name).read_text().count("\n") if (folder / name).exists() else 0

    try:
        wait_for(lambda: rows("BVP.csv") > 125 and rows("frames_timestamp.csv") > 62, process)
    except BaseException:
        process.kill()
        raise
    return process, folder


@pytest.mark.slow
def test_kill_9_leaves_what_opencv_and_prepare_read(tmp_path, rppg):
    process, folder = start_recorder(tmp_path)
    process.kill()
    process.wait()
    made = Recorded(folder)
    assert_readable(made, 2, spare_frames=1)
    assert made.info["status"] == "unfinished" and made.info["simulated"] == "true"
    capture = cv2.VideoCapture(str(folder / "video_ZIP_RAW_BGRA.avi"))
    assert sum(iter(capture.grab, False)) == len(made.frames())
    assert_prepared(rppg, made)
    modules = {line.split("|")[-1].strip() for line in (tmp_path / "log").read_text().splitlines()}
    assert "av" in modules and "jax" not in modules


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_real_ctrl_c(tmp_path):
    process, folder = start_recorder(tmp_path, "--seconds", "500")
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 130
    assert Recorded(folder).info["ended"] == "stopped by Ctrl-C"
    assert_readable(Recorded(folder), 2)


@pytest.mark.slow
def test_prepare_reads_a_complete_recording(record, rppg):
    assert_prepared(rppg, record("--seconds", 4, "--formats", "ffv1", "mjpg")[1])


def assert_prepared(rppg, made):
    root = made.folder.parent.parent
    out = root.with_suffix(".h5")
    outcome = rppg("prepare", "rlap", root, "--out", out, "--detector", "none", "--workers", 1)
    assert outcome.code == 0, outcome.err
    with open_dataset(out) as dataset:
        (recording,) = dataset.all_recordings
        times_s, bvp = recording.times_s, recording.bvp
    stored_s = made.frame_times_s
    assert len(times_s) == pytest.approx(len(stored_s), abs=1)
    expected = np.interp(stored_s[:55], *made.table("BVP").T)
    assert np.corrcoef(bvp[:55], expected)[0, 1] > 0.999
