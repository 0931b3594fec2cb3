"""Video as devices really write it, through `predict` and `measure`."""

import functools
import itertools

import av
import numpy as np
import pytest

import rppg_jax
from recorder import LivePulse
from tests.support.videos import FaceScene, write_face_video

load = functools.cache(rppg_jax.load)
TINY = {"size": (48, 48), "face_px": 44, "seconds": 8}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("camera.mjpeg", ("--fps", 30), ""),
        ("camera.h264", ("--fps", 30), ""),
        ("slow_motion.mp4", (), "captured at 60 fps"),
        ("keyframe_times.mp4", (), "stray time"),
        ("tinted_flicker.mp4", (), ""),
        ("freezes.mp4", (), ""),
        ("short_gop.mp4", (), ""),
        ("tilted.mp4", (), ""),
        ("on_its_side.mp4", (), ""),
        ("tilted.mp4", ("--detector", "mediapipe"), ""),
        ("on_its_side.mp4", ("--detector", "mediapipe"), ""),
        ("mask.mp4", ("--detector", "mediapipe"), ""),
    ],
)
def test_the_true_rate(real_data, face_model, rppg, name, flags, said):
    flags = flags if "--detector" in flags else ("--detector", "haar", *flags)
    done = rppg("predict", real_data / "awkward" / name, *flags, "--json")
    assert done.json["hr_bpm"] == pytest.approx(71, abs=2) and said in done.err
    assert (done.json["face_coverage"], done.json["faces"]) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("camera.mjpeg", "pass --fps"),
        ("camera.h264", "pass --fps"),
        pytest.param(
            "mask.mp4", "fetch-detector and use --detector mediapipe", marks=pytest.mark.slow
        ),
    ],
)
def test_what_cannot_be_read_says_what_to_do(real_data, rppg, name, cause):
    done = rppg("predict", real_data / "awkward" / name)
    assert (done.code, done.out, done.err.count("\n"), cause in done.err) == (2, "", 1, True)


@pytest.mark.slow
def test_a_photograph_under_a_flickering_lamp(real_data):
    found = rppg_jax.measure(real_data / "awkward" / "photo_flicker.mp4")
    assert not (found.reliable or found.rate_over_time(step_s=5).reliable.any())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bpm"), [("tinted_flicker.mp4", 71), ("photo_flicker.mp4", 0)])
def test_live_removes_flicker_or_doubts_it(real_data, name, bpm):
    pulse = LivePulse(load("skinmix"))
    with av.open(str(real_data / "awkward" / name)) as video:
        for frame in itertools.islice(video.decode(video=0), 460):
            pulse.push(frame.to_ndarray(format="rgb24"), frame.time)
    found = pulse.read()
    assert abs(found.hr_bpm - bpm) < 2 or "flickering lamp" in found.doubt


@pytest.mark.slow
@pytest.mark.parametrize(("face", "bpm"), [(1, 71), (2, 100)])
def test_each_of_two_faces(real_data, rppg, face, bpm):
    done = rppg("predict", real_data / "awkward" / "two_faces.mp4", "--face", face, "--json")
    assert (done.json["faces"], done.json["face"]) == (2, face)
    assert done.json["hr_bpm"] == pytest.approx(bpm, abs=3) and f"reading face {face}" in done.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_a_colour_method_refuses_grey_video_and_green_reads_it(tmp_path, name):
    path = write_face_video(tmp_path / name, grey=True, amplitude=0.02, **TINY)
    for model in ("pos", "chrom"):
        with pytest.raises(rppg_jax.InputError, match=f"is grey, and {model} needs colour"):
            rppg_jax.measure(path, load(model), detector="none")
    assert rppg_jax.measure(path, load("green"), detector="none").hr_bpm == pytest.approx(72, abs=1)


def test_skin_that_a_lamp_has_made_neutral_is_not_grey():
    frames = np.array(list(FaceScene(**TINY).frames()), np.float32)
    frames *= 0.3 / frames[:, :36, 6:42].mean(axis=(0, 1, 2))
    found = rppg_jax.measure(frames, load("pos"), detector="none", fps=30)
    assert found.hr_bpm == pytest.approx(72, abs=1)


@pytest.mark.slow
def test_an_array_of_frames_reads_as_its_file_does(tmp_path):
    scene = {"size": (96, 96), "face_px": 64, "seconds": 8, "hr_bpm": 84}
    frames = np.array(list(FaceScene(**scene).frames()))
    wanted = rppg_jax.measure(write_face_video(tmp_path / "a.avi", **scene), load("pos"))
    for array in (frames, frames / 255):
        found = rppg_jax.measure(array, load("pos"), fps=30)
        assert found.hr_bpm == pytest.approx(84, abs=1)
        assert np.corrcoef(found.bvp, wanted.bvp)[0, 1] > 0.99
    for array, options, cause in [
        (frames, {}, "fps= in Python"),
        (frames.astype(float), {"fps": 30}, "float in 0..1"),
        (frames[0], {"fps": 30}, r"\(time, height, width, 3\)"),
        (frames.transpose(0, 3, 1, 2), {"fps": 30}, "shape"),
    ]:
        with pytest.raises(rppg_jax.InputError, match=cause):
            rppg_jax.measure(array, load("pos"), **options)


@pytest.mark.slow
def test_a_model_gets_the_crop_that_its_spec_names():
    def first_frame(spec_fields, **options):
        clips = []

        def model(clip):
            clips.append(clip)
            return clip.mean(axis=(1, 2, 3))

        model.spec = rppg_jax.ModelSpec(80, 8, 8, fps=10, **spec_fields)
        rppg_jax.measure(FaceScene(fps=10, seconds=8).frames(), model, fps=10, **options)
        return clips[0][0]

    named = first_frame({"crop": "toolbox", "crop_margin": 1.3})
    np.testing.assert_array_equal(named, first_frame({}, crop="toolbox-tracked", margin=1.3))
    assert np.abs(named - first_frame({})).mean() > 0.05
    whole = first_frame({}, detector="none")
    np.testing.assert_array_equal(first_frame({"crop": "toolbox"}, detector="none"), whole)
