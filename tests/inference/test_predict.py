import functools

import numpy as np
import pytest
from PIL import Image

import rppg_jax
from rppg_jax.eval import waveform_r
from rppg_jax.tables.waves import read_wave
from rppg_jax.weights import DEFAULT_MODEL, SHIPPED
from tests.support.models import small_model, write_random_weights
from tests.support.videos import FaceScene, write_face_video, write_video

SHIPPED_MODELS = sorted(
    {path.stem for path in SHIPPED.glob("*.safetensors")} - {"fusion-tdt-small"}
)
SMALL = {"size": (96, 96), "face_px": 64}
load = functools.cache(rppg_jax.load)


@pytest.fixture(scope="module")
def face_video(tmp_path_factory):
    return write_face_video(tmp_path_factory.mktemp("face") / "é a.avi", hr_bpm=84, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("model", SHIPPED_MODELS)
@pytest.mark.parametrize("detector", ["mediapipe", "haar"])
def test_the_real_recording(model, detector, real_data, face_model, rppg, tmp_path):
    folder, out = real_data / "recording/p001/v01", tmp_path / "wave.csv"
    video = folder / "video_ZIP_RAW_BGRA.avi"
    found = rppg(
        "predict", video, "--model", model, "--detector", detector, "--out", out, "--json"
    ).json
    assert found["hr_bpm"] == pytest.approx(71.0, abs=1.5)
    assert (found["reliable"], found["detector"], found["face_coverage"]) == (True, detector, 1)
    frames_s = np.loadtxt(folder / "frames_timestamp.csv", delimiter=",", skiprows=1)[:, 1]
    finger = np.interp(frames_s, *np.loadtxt(folder / "BVP.csv", delimiter=",", skiprows=1).T)
    assert waveform_r(frames_s, read_wave(out)[1], finger) >= 0.77


@pytest.mark.oldest
def test_the_command_prints_its_keys_and_writes_the_wave(face_video, rppg, tmp_path):
    out, plot = tmp_path / "wave.csv", tmp_path / "wave.png"
    rates = tmp_path / "rates.csv"
    done = rppg("predict", face_video, "--out", out, "--plot", plot, "--rates", rates, "--json")
    low_bpm, high_bpm = done.json["hr_interval_bpm"]
    assert (low_bpm < 84 < high_bpm, done.json["doubt"], done.json["hrv_reliable"]) == (
        True, None, False,
    )  # fmt: skip
    assert rates.read_text().splitlines()[1].split(",")[::4] == ["5.000", "true"]
    assert "Face detector: haar" in done.err
    expected = {"hr_bpm": 84, "duration_s": 10, "fps": 30, "face_coverage": 1}
    assert {key: done.json[key] for key in expected} == pytest.approx(expected, rel=0.01)
    assert {"sdnn_ms", "rmssd_ms", "pnn50_percent", "quality"} < set(done.json)
    assert (done.json["reliable"], done.json["model"]) == (True, DEFAULT_MODEL)
    assert np.corrcoef(read_wave(out)[1], FaceScene(hr_bpm=84).pulse)[0, 1] > 0.8
    assert rppg("vitals", out, "--json").json["hr_bpm"] == pytest.approx(done.json["hr_bpm"])
    assert Image.open(plot).size == (1200, 600)
    again = rppg("predict", face_video, "--out", out)
    assert (again.code, "already exists" in again.err) == (2, True)
    assert rppg("predict", face_video, "--out", face_video, "--overwrite").code == 2


@pytest.mark.slow
@pytest.mark.parametrize("model", [*SHIPPED_MODELS, "pos"])
@pytest.mark.parametrize(("bpm", "fps", "seconds"), [(42, 15, 14), (72, 24, 8), (170, 60, 8)])
def test_any_frame_rate_from_eight_seconds(model, bpm, fps, seconds):
    scene = FaceScene(hr_bpm=bpm, fps=fps, seconds=seconds, size=(48, 48), face_px=44)
    found = rppg_jax.measure(scene.frames(), load(model), detector="none", fps=fps)
    assert (found.hr_bpm, found.fps) == pytest.approx((bpm, fps), abs=1)
    # Seq-rPPG is less sure of itself, and under 15 s may doubt a right answer.
    assert found.reliable or model == "seq-rppg", found.doubt


@pytest.mark.slow
@pytest.mark.parametrize("model", [*SHIPPED_MODELS, "pos", "green"])
def test_a_photograph_is_never_reliable(model):
    for seed in range(12):
        scene = FaceScene(amplitude=0, seconds=8 + seed, size=(32, 32), face_px=30, seed=seed)
        lamp = 1 + 0.01 * (seed % 3 == 0) * np.sin(2 * np.pi * 1.3 * scene.frame_times_s)
        frames = (frame / 260 * gain for frame, gain in zip(scene.frames(), lamp, strict=True))
        assert not rppg_jax.measure(frames, load(model), detector="none", fps=30).reliable, seed


@pytest.mark.slow
@pytest.mark.parametrize("keyframes", ["20", "30"])
def test_a_compressed_photographs_keyframes_are_no_pulse(keyframes, tmp_path):
    options = {"g": keyframes, "crf": "23"}
    path = write_face_video(
        tmp_path / "photo.mp4", codec="libx264", options=options, amplitude=0, noise=3, **SMALL
    )
    for model in (*SHIPPED_MODELS, "pos", "green"):
        assert not rppg_jax.measure(path, load(model)).reliable, model


def test_a_face_that_leaves_is_not_reliable_and_its_absence_is_no_signal(tmp_path):
    path = write_face_video(tmp_path / "leaves.avi", seconds=15, no_face=[(12, 15)], **SMALL)
    found = rppg_jax.measure(path, load(DEFAULT_MODEL))
    assert (found.reliable, found.quality <= 0.5, found.doubt[:10]) == (False, True, "no face in")
    assert (found.hr_bpm, found.face_coverage) == pytest.approx((72, 0.8), rel=0.04)
    assert np.isnan(found.bvp[found.times_s > 12.5]).all()


def test_a_black_video_has_no_face_and_no_pulse(rppg, tmp_path):
    path = write_video(tmp_path / "black.avi", np.zeros((300, 64, 64, 3), np.uint8), fps=30)
    done = rppg("predict", path)
    assert (done.code, "no face found" in done.err) == (2, True)
    found = rppg("predict", path, "--detector", "none", "--json").json
    assert (found["reliable"], found["hr_bpm"]) == (False, None)


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["mediapipe", "haar"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("no_face.mp4", "no face found"), ("too_short.mp4", "too short"), ("face_leaves.mov", "8 s")],
)
def test_real_videos_without_a_usable_face(name, cause, detector, real_data, face_model, rppg):
    done = rppg("predict", real_data / "videos" / name, "--detector", detector, "--json")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert name in done.err
    assert cause in done.err


def test_a_bad_file_does_not_stop_the_others(face_video, rppg, tmp_path):
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "text.mp4").write_text("not a video")
    bad = [tmp_path / name for name in ("missing.mp4", "empty.mp4", "text.mp4")]
    done = rppg("predict", *bad, face_video, "--detector", "haar", "--json")
    assert (done.code, done.json["file"]) == (2, str(face_video))
    assert [line.split(": ")[1] for line in done.err.splitlines()] == list(map(str, bad))


def test_a_model_without_weights_says_how_to_get_some(face_video, rppg):
    done = rppg("predict", face_video, "--model", "physnet")
    assert (done.code, "rppg train physnet" in done.err) == (2, True)


@pytest.mark.slow
def test_nir_goes_through_predict(face_video, rppg, tmp_path):
    weights = tmp_path / "w.safetensors"
    write_random_weights(weights, small_model("fusion-tdt"))
    flags = (face_video, "--model", weights, "--detector", "none", "--overwrite")
    assert "needs --nir" in rppg("predict", *flags).err
    waves = []
    for bpm in (60, 90):
        nir = write_face_video(
            tmp_path / f"{bpm}.avi", hr_bpm=bpm, fps=20, grey=True, size=(48, 48)
        )
        assert rppg("predict", *flags, "--nir", nir, "--out", tmp_path / "w.csv").code == 0
        waves.append(read_wave(tmp_path / "w.csv")[1])
    assert np.nanmax(np.abs(waves[0] - waves[1])) > 1e-5
    assert "leave out --nir" in rppg("predict", face_video, "--nir", nir).err


def test_a_clip_may_be_uint8_or_float_but_not_floats_to_255():
    predictor = load(DEFAULT_MODEL)
    clip = np.random.default_rng(0).integers(0, 256, predictor.spec.clip_shape, np.uint8)
    np.testing.assert_allclose(predictor(clip), predictor(clip / 255), atol=1e-3)
    with pytest.raises(rppg_jax.InputError, match="divide the clip by 255"):
        predictor(clip.astype(float))
    with pytest.raises(rppg_jax.InputError, match=r"shape \(time, 8, 8, 3\)"):
        predictor(clip[:, :4])
    with pytest.raises(rppg_jax.InputError, match="frames must be a multiple of 2"):
        predictor(clip[1:])


@pytest.mark.slow
def test_a_noisy_waves_spurious_upstrokes_do_not_move_its_rate(real_data, face_model):
    video = real_data / "recording" / "p001" / "v01" / "video_ZIP_H264.avi"
    assert rppg_jax.measure(video, "seq-rppg").hr_bpm == pytest.approx(71.0, abs=1.5)
