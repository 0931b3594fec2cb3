"""When an answer from a face is trusted, and what a doubt says."""

import functools

import numpy as np
import pytest

import rppg_jax
from experiments.benchmarks.interval_calibration import rate_figures
from experiments.benchmarks.interval_trust import real_clips
from rppg_jax.inference import FaceVitals, Waveform, face_vitals
from rppg_jax.inference.causes import Footage
from rppg_jax.inference.flicker import without_flicker
from rppg_jax.inference.skin import BLOOD_RGB, skin_response
from rppg_jax.video import FrameBlock
from rppg_jax.weights import DEFAULT_MODEL
from tests.support.videos import write_face_video

TIMES_S = np.arange(600) / 30
PULSE = np.sqrt(2) * np.sin(2 * np.pi * 1.2 * TIMES_S)
load = functools.cache(rppg_jax.load)


def waveform(deviation=0.6, dimming=(0, 0, 0), level=0.5, shake=0.0):
    """A steady wave from a model, and skin whose colours dim with it by these shares."""
    rng = np.random.default_rng(0)
    noise = 1e-3 * rng.normal(size=(600, 3)) + shake * rng.normal(size=(600, 1))
    skin = level * (1 - PULSE[:, None] * dimming + noise)
    return Waveform(TIMES_S, deviation * PULSE, np.ones(600, bool), skin.astype(np.float32))


def test_the_change_of_hue_is_in_standard_errors():
    rng = np.random.default_rng(0)
    skins = 0.5 + 1e-3 * rng.normal(size=(100, 600, 3))
    scores = [skin_response(waveform()._replace(skin=skin)).hue_z for skin in skins]
    assert (np.mean(scores), np.std(scores)) == pytest.approx((0, 1), abs=0.3)


def test_a_modest_wave_needs_the_colour_of_blood():
    model = load(DEFAULT_MODEL)
    blood, lamp = (face_vitals(model, waveform(0.6, d)) for d in (0.002 * BLOOD_RGB, [0.002] * 3))
    assert (blood.reliable, lamp.reliable) == (True, False)
    assert np.diff(blood.hr_interval_bpm) < 3 < 20 < np.diff(lamp.hr_interval_bpm)
    assert (lamp.quality < 0.5, lamp.hrv_reliable) == (True, False)
    assert not face_vitals(model, waveform(0.95, [0.002] * 3)).reliable  # Noise has come this far.
    assert not face_vitals(model, waveform(0.2, 0.002 * BLOOD_RGB)).reliable


def test_any_models_wave_needs_the_skin_however_steady_it_is():
    model = rppg_jax.load(lambda clip: clip.mean(axis=(1, 2, 3)))
    assert face_vitals(model, waveform(5, 0.002 * BLOOD_RGB)).reliable
    for dimming in ([0, 0, 0], [0.002] * 3, -0.002 * BLOOD_RGB):
        assert "shows no such pulse" in face_vitals(model, waveform(5, dimming)).doubt


def test_the_skin_gives_the_rate_where_a_calibrated_model_sees_nothing():
    blind = waveform(1, 0.002 * BLOOD_RGB)._replace(wave=0.1 * np.sin(2 * np.pi * 1.8 * TIMES_S))
    vitals = face_vitals(load(DEFAULT_MODEL), blind)
    assert (vitals.hr_bpm, vitals.reliable) == (pytest.approx(72, abs=1), False)


def test_a_rhythm_that_the_background_shares_is_doubted():
    model, face = load(DEFAULT_MODEL), waveform(1, 0.002 * BLOOD_RGB)
    light = -0.002 * PULSE[:, None] * BLOOD_RGB
    assert "flickering lamp" in face_vitals(model, face._replace(background=light)).doubt
    # A faint reflection of the face, another rhythm, and no background at all are no cause.
    for background in (
        light / 10,
        0.01 * np.sin(10 * TIMES_S)[:, None] * BLOOD_RGB,
        light * np.nan,
    ):
        assert face_vitals(model, face._replace(background=background)).reliable


@pytest.mark.parametrize("gain", [1, 2])
def test_a_lamps_flicker_is_divided_out_of_the_crops(gain):
    light = 0.01 * np.sin(10 * TIMES_S)[:, None] * [0.2, 1, 0.5]
    skin = 0.5 * (1 - 0.002 * PULSE[:, None] * BLOOD_RGB)[:, None, None] * np.ones((2, 2, 1))
    lit = np.float32(skin * np.exp(gain * light)[:, None, None])
    parts = np.split(np.arange(600), 20)
    blocks = [FrameBlock(TIMES_S[at], lit[at], np.ones(30, bool), light[at]) for at in parts]
    found = np.concatenate([block.pixels for block in without_flicker(blocks)])
    np.testing.assert_allclose(found, skin, atol=5e-4)
    steady = [block._replace(background=0 * block.background) for block in blocks]
    assert all(a is b for a, b in zip(without_flicker(steady), steady, strict=True))


@pytest.mark.parametrize(
    ("footage", "skin", "cause", "fix"),
    [
        (Footage(0.02, 200, 0.02), {}, "compression", "CRF 18"),
        (Footage(2.0, 40, 0.02), {}, "small face", "closer"),
        (Footage(2.0, 200, 0.6), {}, "movement", "still"),
        (Footage(), {"level": 0.06}, "too little light", "from the front"),
        (Footage(), {"level": 0.99}, "overexposure", "lower the exposure"),
        (Footage(), {"shake": 0.03}, "changing light", "steady"),
        (Footage(2.0, 200, 0.02), {}, "show no pulse", "bare skin"),
    ],
)
def test_a_doubt_names_its_cause_and_the_fix(footage, skin, cause, fix):
    doubt = face_vitals(load(DEFAULT_MODEL), waveform(0.2, **skin), footage).doubt
    assert (cause in doubt, fix in doubt, ") and " in doubt) == (True, True, False)


def test_a_small_compressed_photograph_is_doubted_in_every_window(tmp_path):
    scene = {"amplitude": 0, "seconds": 12, "size": (96, 96), "face_px": 50}
    path = write_face_video(tmp_path / "a.mp4", codec="libx264", options={"crf": "30"}, **scene)
    found = rppg_jax.measure(path, load(DEFAULT_MODEL), detector="haar")
    assert ("compression" in found.doubt, "small face" in found.doubt) == (True, True)
    series = found.rate_over_time()
    assert series.reliable.tolist() == [False] * 3
    assert np.all(series.high_bpm - series.low_bpm > 30)


@pytest.mark.slow
def test_real_videos_whole_and_in_pieces(real_data, face_model):
    clips = [p for clip in real_clips(real_data, (), ["mediapipe"]) for p in clip.and_pieces()]
    answers = [clip.read(load(DEFAULT_MODEL)) for clip in clips]
    found = rate_figures(answers, [clip.true_bpm for clip in clips])
    assert (found["right"], found["reliable but wrong"]) == (9, 0)
    assert min(found["of them reliable"], found["interval holds"]) >= 0.8
    assert all(answer.reliable for answer in answers[::3])  # The whole videos.


def test_fields_keep_their_places():
    vitals = FaceVitals(70, 1, 2, 3, 4, 0.4, False, 20, 0.9, "why")
    assert (vitals.duration_s, vitals.face_coverage, vitals.doubt) == (20, 0.9, "why")
