import time

import cv2
import numpy as np
import pytest
from scipy.interpolate import UnivariateSpline

from recorder.clock import Clock
from recorder.output import info
from recorder.settings import Mode
from recorder.take import QUEUE_BYTES, queue_frames
from rppg_jax.utils.errors import InputError
from tests.recorder.fakes import Recorded, number_of, numbered_frame
from tests.support.videos import FaceScene, write_video

ALL_FORMATS = ("--formats", "ffv1", "png", "mjpg", "h264")


def test_the_default_is_the_rlap_layout_with_the_cameras_own_bits(record, camera):
    outcome, made = record("--seconds", 2)
    headers = {path.name: path.read_text().split("\n")[0] for path in made.folder.glob("*.csv")}
    assert headers == {
        "BVP.csv": "timestamp,bvp",
        "HR.csv": "timestamp,hr",
        "SpO2.csv": "timestamp,spo2",
        "frames_timestamp.csv": "frame,timestamp",
        "missed_frames.csv": "timestamp",
    }
    others = {path.name for path in made.folder.iterdir()} - set(headers)
    assert others == {"info.txt", "video_ZIP_RAW_BGRA.avi"}
    frames = made.frames()
    numbers = number_of(frames[0]) + np.arange(60)
    np.testing.assert_array_equal(frames, [numbered_frame(number) for number in numbers])
    assert made.table("frames_timestamp")[:, 0].tolist() == list(range(60))
    np.testing.assert_allclose(made.frame_times_s, camera.time_s(numbers), rtol=0, atol=1e-5)
    expected = {"status": "complete", "frames": 60, "frames_lost": 0, "finger_out_s": 0}
    assert outcome.code == 0 and expected.items() <= outcome.json.items()
    assert outcome.json["fps"] == pytest.approx(30) and made.info["status"] == "complete"


@pytest.mark.parametrize("size", [(48, 64), (45, 51)])
def test_a_replay_in_every_format_as_physbench_reads_it(rppg, clock, tmp_path, size):
    rgb = np.array(list(FaceScene(seconds=1, size=size).frames()))
    video = write_video(tmp_path / "face.mkv", rgb)
    devices = ("--camera", video, "--oximeter", "simulated", "--no-preview")
    where = ("--out", tmp_path, "--subject", "p1", "--task", "R1")
    outcome = rppg("record", *where, *devices, *ALL_FORMATS)
    made, bgr = Recorded(tmp_path / "p1/R1"), rgb[..., ::-1]
    assert outcome.code == 0 and made.info["ended"] == "with the video"
    assert made.info["simulated"] == "true" and "(simulated)" in outcome.err

    # PhysBench decodes with OpenCV, and lays a spline through the pulse.
    for name, error in {"RAW_BGRA": 0, "MJPG": 4, "H264": 4}.items():
        capture = cv2.VideoCapture(str(made.folder / f"video_ZIP_{name}.avi"))
        frames = [capture.read()[1] for _ in range(31)]
        assert frames.pop() is None and np.abs(np.array(frames, float) - bgr).mean() <= error
    pictures = [made.folder / f"pictures_ZIP_RAW_RGB/{n:08d}.png" for n in range(30)]
    assert sorted(pictures[0].parent.iterdir()) == pictures
    np.testing.assert_array_equal([cv2.imread(str(path)) for path in pictures], bgr)
    label = UnivariateSpline(*made.table("BVP").T, s=0, ext="raise")(made.frame_times_s)
    assert len(label) == 30 and 60 < np.ptp(label) < 127


def test_simulated_is_said_of_either_device_and_none_has_no_pulse_files(record, tmp_path):
    assert record("--seconds", 1, "--oximeter", "simulated")[1].info["simulated"] == "true"
    video = write_video(tmp_path / "a.mkv", map(numbered_frame, range(5)))
    outcome, made = record("--task", "R2", "--camera", video, "--oximeter", "none")
    assert outcome.json["simulated"] is True and "pulse_hz" not in outcome.json
    tables = {path.stem for path in made.folder.with_name("R2").glob("*.csv")}
    assert tables == {"frames_timestamp", "missed_frames"}


def test_without_a_display_a_status_line_has_time_losses_and_pulse(record, camera):
    camera.dropped = {100, 101}
    assert "REC R1  0:04 / 0:06  lost 2  72 bpm  SpO2 98%" in record("--seconds", 6)[0].err


def test_the_clock_is_unix_time_and_ignores_a_change_of_the_wall_clock(monkeypatch):
    before_s, clock, after_s = time.time(), Clock(), time.time()
    now_s = clock.now()
    assert before_s - (after_s - before_s) - 0.1 <= now_s <= time.time() + 0.1
    monkeypatch.setattr(time, "time", lambda: 0.0)
    assert clock.now() >= now_s


def test_the_queue_is_bounded_in_bytes():
    assert queue_frames(Mode(1920, 1080)) * 1920 * 1080 * 3 <= QUEUE_BYTES


def test_a_recording_is_never_overwritten(record, hidapi):
    _, made = record("--seconds", 1)
    before = {path: path.read_bytes() for path in made.folder.iterdir()}
    hidapi.written.clear()
    outcome, _ = record("--seconds", 2)
    assert outcome.code == 2 and "never overwritten" in outcome.err and not hidapi.written
    assert before == {path: path.read_bytes() for path in made.folder.iterdir()}


def test_of_two_recorders_that_both_find_the_folder_free_one_is_refused(tmp_path, monkeypatch):
    info.claim(tmp_path / "a", {"subject": "first"})
    monkeypatch.setattr(info, "is_taken", lambda _: False)
    with pytest.raises(InputError, match="never overwritten"):
        info.claim(tmp_path / "a", {"subject": "second"})
    assert info.read_info(tmp_path / "a")["subject"] == "first"


@pytest.mark.parametrize("flag", ["--subject", "--task"])
@pytest.mark.parametrize(
    "name", ["..", "../x", "a/b", "a\\b", "C:x", "", "nul", "a.", "a\nb", None]
)
def test_an_id_cannot_leave_the_root(record, tmp_path, flag, name):
    outcome, _ = record("--seconds", 1, flag, tmp_path / "x" if name is None else name)
    assert outcome.code == 2 and "cannot name a folder" in outcome.err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--seconds", 0), "above 0"),
        (("--seconds", "nan"), "above 0"),
        (("--size", "big"), "640x480"),
        (("--fps", 0), "from 1 to 1000"),
        (("--formats",), "format"),
        (("--camera", "missing.mp4"), "no such file"),
        (("--plan", "rlap", "--task", "R1"), "either --task or --plan"),
        (("--plan", "rlap", "--seconds", 3), "cannot be combined with --plan"),
        (("--out", __file__), "not a writable folder"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(record, tmp_path, flags, cause):
    outcome, _ = record(*flags)
    assert (outcome.code, outcome.err.count("\n")) == (2, 1) and cause in outcome.err
    assert list(tmp_path.iterdir()) == []
