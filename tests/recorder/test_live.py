import json
import signal
import tracemalloc

import numpy as np
import pytest

import rppg_jax
from recorder import LivePulse
from rppg_jax.utils.errors import InputError
from tests.recorder.test_endings import send
from tests.support.videos import FaceScene, write_face_video


def readings(pulse, scene):
    seen = [pulse.read()]
    for time_s, frame in zip(scene.frame_times_s, scene.frames(), strict=True):
        pulse.push(frame, time_s)
        if (vitals := pulse.read()) is not seen[-1]:
            seen.append(vitals)
    return seen[1:]


def lines(outcome):
    assert outcome.code == 0, outcome.err
    return [json.loads(line, parse_constant=pytest.fail) for line in outcome.out.splitlines()]


def test_a_reading_is_what_predict_gives_for_its_window():
    scene, model = FaceScene(seconds=12.02, size=(32, 32), face_px=32), rppg_jax.load()
    last = readings(LivePulse(model, window_s=9.99, detector="none"), scene)[-1]
    whole = rppg_jax.measure(list(scene.frames())[-300:], model, detector="none", fps=30)
    np.testing.assert_allclose(last.bvp, whole.bvp, atol=1e-3)
    assert (last.hr_bpm, last.quality) == pytest.approx((whole.hr_bpm, whole.quality), rel=1e-3)


def test_each_second_the_window_slides_and_follows_the_rate():
    def wave(times_s):
        return np.sin(2 * np.pi * np.cumsum(np.where(times_s < 12, 60, 100)) / 60 / 15) / 2

    scene = FaceScene(seconds=24, fps=15, wave=wave, size=(32, 32), face_px=32, noise=0.5)
    seen = readings(LivePulse("pos", window_s=10, detector="none"), scene)
    assert [vitals.time_s for vitals in seen] == pytest.approx(range(1, 24))
    assert np.isnan(seen[6].hr_bpm) and seen[6].doubt == "under 8 s of face"
    assert [seen[10].hr_bpm, seen[-1].hr_bpm] == pytest.approx([60, 100], abs=2)
    assert seen[-1].reliable and len(seen[-1].bvp) == pytest.approx(150, abs=1)


def test_when_the_face_goes_the_rate_goes():
    scene = FaceScene(seconds=24, fps=10, hr_bpm=80, no_face=[(10.2, 14)], size=(120, 120))
    seen = readings(LivePulse("pos", detector="haar"), scene)
    rated_s = [vitals.time_s for vitals in seen if np.isfinite(vitals.hr_bpm)]
    assert 10 in rated_s and not [s for s in rated_s if 11.7 < s < 22]
    gone = [vitals for vitals in seen if 11.7 < vitals.time_s < 14]
    assert {(v.has_face, v.quality, len(v.bvp), v.doubt) for v in gone} == {
        (False, 0, 0, "no face")
    }
    assert seen[-1].hr_bpm == pytest.approx(80, abs=2)


def test_too_few_frames_a_second_give_no_rate():
    scene = FaceScene(seconds=11, fps=4, size=(32, 32), face_px=32)
    last = readings(LivePulse("pos", detector="none"), scene)[-1]
    assert np.isnan(last.hr_bpm) and last.doubt == "under 6 frames per second"


def test_a_grey_camera_gives_no_rate_to_a_method_that_needs_colour():
    scene, pulse = (
        FaceScene(seconds=10, fps=10, size=(32, 32), face_px=32),
        LivePulse("pos", detector="none"),
    )
    for time_s, frame in zip(scene.frame_times_s, scene.frames(), strict=True):
        pulse.push(frame[..., 1], time_s)
    assert np.isnan(pulse.read().hr_bpm) and "is grey, and pos needs colour" in pulse.read().doubt


def test_memory_does_not_grow():
    pulse, frame = LivePulse("pos", window_s=9, detector="none"), np.ones((8, 8, 3), np.uint8)

    def bytes_after(seconds):
        for time_s in seconds:
            pulse.push(frame, float(time_s))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = bytes_after(np.arange(0, 20, 0.1)), bytes_after(np.arange(20, 120, 0.1))
    finally:
        tracemalloc.stop()
    assert late < 1.5 * early


def test_a_window_too_short_for_a_rate_is_refused():
    with pytest.raises(InputError, match="from 9 to 120 seconds"):
        LivePulse(window_s=5)


def test_the_command_streams_json_or_text(rppg, clock, tmp_path):
    video = write_face_video(tmp_path / "a.mkv", seconds=11, fps=15, size=(32, 32), face_px=32)
    flags = ("live", "--camera", video, "--model", "pos", "--detector", "none", "--no-preview")
    seen = lines(rppg(*flags, "--json"))
    assert [line["elapsed_s"] for line in seen] == pytest.approx(range(1, 11), abs=0.07)
    assert seen[0]["hr_bpm"] is None and seen[-1]["hr_bpm"] == pytest.approx(72, abs=2)
    assert len(seen[-1]["bvp"]) == len(seen[-1]["times_s"]) > 145 and seen[-1]["quality"] > 0.5
    text = rppg(*flags, "--seconds", 9).out.splitlines()
    assert text[0] == "0:01  -- bpm  under 8 s of face" and text[-1].startswith("0:09  72 bpm")


def test_a_webcam_until_ctrl_c_or_until_it_is_unplugged(rppg, clock, camera):
    flags = ("live", "--model", "pos", "--detector", "none", "--no-preview", "--json")
    clock.after(4, send(signal.SIGINT))
    assert len(lines(rppg(*flags))) == 1 and not camera.is_open
    camera.gone_at = 100
    outcome = rppg(*flags)
    assert outcome.code == 2 and "unplugged" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["video_ZIP_RAW_BGRA.avi", "video_ZIP_H264.avi"])
def test_the_real_recording_settles_within_3_bpm_of_71(rppg, clock, real_data, name):
    video = real_data / "recording/p001/v01" / name
    seen = lines(rppg("live", "--camera", video, "--no-preview", "--json"))
    assert [line["hr_bpm"] for line in seen[-5:]] == pytest.approx([71] * 5, abs=3)
