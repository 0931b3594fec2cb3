import json

import cv2
import numpy as np
import pytest

from recorder.camera import webcam
from recorder.camera.losses import LossFinder
from recorder.camera.replay import Replay
from recorder.settings import Mode
from rppg_jax.video.decode import Video
from tests.recorder.fakes import number_of
from tests.support.videos import write_face_video

SWITCHES = (cv2.CAP_PROP_AUTO_EXPOSURE, cv2.CAP_PROP_AUTO_WB)


@pytest.mark.parametrize(("platform", "manual"), [("linux", (1, 0)), ("win32", (0, 0))])
def test_the_default_request_and_the_lock(rppg, tmp_path, camera, on_system, platform, manual):
    on_system(platform)
    camera.sizes = ((32, 24), (640, 480))
    flags = ("--subject", "a", "--task", "b", "--seconds", 0.1, "--oximeter", "none")
    camera.clock.after(2.4, lambda: seen.append(tuple(map(camera.controls.get, SWITCHES))))
    seen = []
    outcome = rppg("record", "--out", tmp_path, *flags, "--no-preview")
    info = (tmp_path / "a/b/info.txt").read_text()
    assert "cam codec: YUY2\nsize: 640x480\n" in info and camera.asked[cv2.CAP_PROP_FPS] == 30
    assert "exposure: locked\nwhite balance: locked" in info and "simulated: false" in info
    assert seen == [manual] and "camera 0:" not in outcome.err
    assert camera.controls == camera.automatic and not camera.is_open


def test_what_was_not_granted_is_said_and_stored(record, camera):
    camera.codecs, camera.granted_fps, camera.true_fps = ("MJPG",), 15, 15
    camera.has_controls = False
    outcome, made = record("--seconds", 1, "--size", "800x600")
    for warning in ("compresses its frames (MJPG)", "32x24, not 800x600", "15 fps, not 30"):
        assert warning in outcome.err
    assert "cannot lock exposure or white balance" in outcome.err
    assert [made.info[key] for key in ("cam codec", "size", "fps")] == ["MJPG", "32x24", "15.00"]


def test_macos_tells_no_format_and_locks_nothing(record, on_system):
    on_system("darwin")
    outcome, made = record("--seconds", 1)
    assert "does not say whether it compresses" in outcome.err and "cannot lock" in outcome.err
    assert (made.info["frame times"], made.info["frames"]) == ("arrival", "30")


def test_a_lock_that_darkens_the_picture_is_undone(record, camera):
    camera.darkens_when_locked = True
    _, made = record("--seconds", 1)
    assert made.info["exposure"] == "automatic" and np.mean(made.frames()) > 120


@pytest.mark.parametrize(
    ("reported_k", "state"), [(3000, "locked"), (4000, "automatic"), (-1, "automatic")]
)
def test_directshows_reset_of_the_white_balance_is_never_recorded(
    record, camera, on_system, reported_k, state
):
    on_system("win32")
    camera.light_k, camera.reported_k = 3000, reported_k
    outcome, made = record("--seconds", 1)
    assert (made.info["exposure"], made.info["white balance"]) == ("locked", state)
    assert ("cannot lock white balance" in outcome.err) == (state == "automatic")
    blue, _, red = np.mean(made.frames(), axis=(0, 1, 2))
    assert blue == pytest.approx(red, rel=0.02) and camera.controls == camera.automatic


@pytest.mark.parametrize("true_fps", [7.5, 15, 25, 29.97])
def test_directshows_rate_is_measured_before_recording(record, camera, on_system, true_fps):
    on_system("win32")
    camera.true_fps, camera.dropped = true_fps, {20}
    outcome, made = record("--seconds", 1)
    assert float(made.info["cam fps"]) == pytest.approx(true_fps, abs=0.1)
    assert (f"gives {true_fps} fps, not 30" in outcome.err) == (true_fps < 29)


def test_macos_says_to_run_again_once_it_has_permission(record, camera, on_system):
    on_system("darwin")
    camera.numbers = set()
    outcome, _ = record("--seconds", 1)
    assert outcome.code == 2 and "allow it and run the command again" in outcome.err


def test_a_bare_stream_is_replayed_only_at_a_given_rate(record, tmp_path):
    encoding = {"codec": "mjpeg", "pix_fmt": "yuvj420p"}
    path = write_face_video(tmp_path / "a.mjpeg", seconds=0.5, **encoding)
    outcome, _ = record("--camera", path)
    assert outcome.code == 2 and "pass --fps" in outcome.err
    assert record("--camera", path, "--fps", 20)[0].json["fps"] == pytest.approx(20)


def test_auto_exposure_leaves_the_camera_alone(record, camera):
    record("--seconds", 1, "--auto-exposure")
    assert not set(SWITCHES) & set(camera.asked)


def test_a_camera_slower_than_its_word_has_lost_nothing(record, camera):
    camera.true_fps = 15
    outcome, _ = record("--seconds", 2)
    assert (outcome.json["fps"], outcome.json["frames_lost"]) == (pytest.approx(15), 0)
    assert "15.0 fps, not 30" in outcome.err


@pytest.mark.parametrize(("platform", "within_s"), [("linux", 1e-5), ("win32", 0.03)])
def test_every_lost_frame_is_listed(record, camera, on_system, platform, within_s):
    on_system(platform)
    camera.dropped = {100, 102, 120, 121, 122, *range(250, 270)}
    camera.stalls_s = {140: 0.1}  # The driver's buffers bridge it.
    outcome, made = record("--seconds", 6)
    numbers = [number_of(frame) for frame in made.frames()]
    lost = sorted(set(range(numbers[0], numbers[0] + 180)) - set(numbers))
    assert outcome.json["frames_lost"] == len(lost) > 5 and set(lost) <= camera.dropped
    listed_s = made.table("missed_frames")[:, 0]
    np.testing.assert_allclose(listed_s, camera.time_s(np.array(lost)), rtol=0, atol=within_s)


def test_on_linux_a_late_reader_changes_no_frames_time(record, camera):
    camera.stalls_s = {100: 0.5}
    outcome, made = record("--seconds", 3)
    numbers = np.array([number_of(frame) for frame in made.frames()])
    np.testing.assert_allclose(made.frame_times_s, camera.time_s(numbers), rtol=0, atol=1e-5)
    assert outcome.json["frames_lost"] == 90 - len(numbers) == 11


def test_the_uneven_arrivals_of_a_real_camera_are_no_losses(real_data):
    """They are 32 or 48 ms apart, but for one gap of 64 ms that is never made up."""
    path = real_data / "recording/p001/v01/frames_timestamp.csv"
    times_s = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]

    def lost(times_s):
        finder = LossFinder()
        return [s for time_s in times_s for s in finder.push(time_s)] + finder.finish()

    widest = np.argmax(np.diff(times_s))
    (lost_s,) = lost(times_s)
    assert times_s[widest] < lost_s < times_s[widest + 1]
    gone = sorted([201, *range(25, 520, 25)])
    expected_s = [*times_s[gone], lost_s]
    np.testing.assert_allclose(lost(np.delete(times_s, gone)), expected_s, rtol=0, atol=0.02)


def test_a_missing_camera_is_one_line(record):
    outcome, made = record("--camera", 3)
    assert outcome.code == 2 and outcome.err.startswith("rppg: camera 3: not found")
    assert outcome.err.count("\n") == 1 and not made.folder.exists()


def test_list_shows_cameras_and_oximeters(rppg, camera, hidapi, on_system):
    for number, index in ((0, 0), (1, 1), (10, 0)):
        (node := webcam.LINUX_CAMERAS / f"video{number}").mkdir(parents=True)
        (node / "name").write_text("C930c\n")
        (node / "index").write_text(f"{index}\n")

    def listed():
        lines = rppg("record", "--list", "--json").out.splitlines()
        return [tuple(json.loads(line).values()) for line in lines]

    oximeter = ("oximeter", "oximeter", "Pulse Oximeter")
    assert listed() == [("camera", "0", "C930c"), ("camera", "10", "C930c"), oximeter]
    on_system("win32")
    camera.numbers = {1}
    assert listed() == [("camera", "1", "camera 1"), oximeter]
    camera.numbers, hidapi.products = set(), {}
    assert rppg("record", "--list") == (0, "", "No camera found.\nNo oximeter found.\n")
    assert not hidapi.written


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.mp4", {}),
        ("a.mp4", {"rotation": 90}),
        ("a.mkv", {"pix_fmt": "yuv420p10le"}),
        ("a.mkv", {"grey": True}),
        ("a.avi", {}),
    ],
)
def test_a_replay_has_the_decoders_colours_and_the_files_pace(tmp_path, clock, name, settings):
    times = {} if name == "a.avi" else {"times_s": [0, 0.04, 0.3]}
    path = write_face_video(tmp_path / name, seconds=0.1, size=(48, 64), **times, **settings)
    replay, began_s = Replay(path, Mode(), clock), clock.now()
    replay.begin()
    for time_s, picture in Video(path):
        shot = replay.read()
        assert clock.now() == shot.time_s == began_s + time_s
        expected = picture.crop(picture.whole, 48, 64)[..., ::-1] * 255
        assert np.abs(shot.bgr - expected).max() < 0.7
    assert replay.read() is None
