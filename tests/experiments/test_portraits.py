"""The bench of planted pulses, and the encoded clips that the shipped weights train on."""

import dataclasses
import io

import numpy as np
import pytest

from experiments.encoders import encode, h264, mjpg
from experiments.portraits.__main__ import main
from experiments.portraits.clips import CODECS, bench_clips
from experiments.portraits.planting import PULSE_RGB, Portrait, draw_take, film, pulse
from experiments.shipped import encoded
from rppg_jax.video import face_crops

COLOUR = np.array([180, 130, 100], np.uint8)
PLAIN = Portrait("a", np.tile(COLOUR, (64, 64, 1)), np.ones((64, 64), "f4"), (32, 32), 32, 40.0)
QUIET = dataclasses.replace(
    draw_take(0), fps=15, face_px=32, sway_share=0.0, light_share=0.0, pulse_share=0.01
)


def test_the_planted_pulse_has_its_stated_depth_colour_and_rate():
    colour, wave = np.mean(list(film(PLAIN, QUIET)), axis=(1, 2)), pulse(QUIET)
    depth = -wave @ (colour / colour.mean(axis=0)) / (wave @ wave)
    np.testing.assert_allclose(depth, 0.01 * PULSE_RGB, rtol=0.05)
    peak_hz = np.abs(np.fft.rfft(wave, 15 * 600)).argmax() / 600
    assert 60 * peak_hz == pytest.approx(QUIET.hr_bpm, rel=0.02)


@pytest.mark.parametrize("codec", CODECS)
def test_each_codec_keeps_the_frames_and_only_one_is_lossless(codec, tmp_path):
    frames = np.stack(list(film(PLAIN, QUIET))[:10])
    large = frames.repeat(4, axis=1).repeat(4, axis=2)  # x265 corrupts its heap on tiny frames.
    encode(large, 15, CODECS[codec](QUIET), tmp_path / "a.mkv")
    (block,) = face_crops(tmp_path / "a.mkv", 48, 48, detector="none")
    error_levels = np.abs(255 * block.pixels - frames).mean()
    assert error_levels < 6 and (error_levels < 0.01) == (codec == "lossless")
    np.testing.assert_allclose(block.times_s, np.arange(10) / 15, atol=1e-3)


@pytest.mark.parametrize("encoder", [h264(23), mjpg()])
def test_training_decodes_as_predict_does(encoder, tmp_path):
    frames = np.random.default_rng(0).integers(70, 180, (3, 16, 16, 3), np.uint8)
    video = io.BytesIO()
    encode(frames.repeat(4, axis=1).repeat(4, axis=2), 30, encoder, video)
    (tmp_path / "a.mkv").write_bytes(video.getvalue())
    (block,) = face_crops(tmp_path / "a.mkv", 16, 16, detector="none")
    np.testing.assert_allclose(encoded._decoded(video.getvalue()), block.pixels, atol=1e-4)


@pytest.mark.slow
def test_the_halves_share_no_face_and_both_span_the_skin_tones(real_data, face_model, tmp_path):
    pick, report = (
        [clip.source.portrait for clip in bench_clips(real_data / "portraits", tmp_path, half, 1)]
        for half in ("pick", "report")
    )
    assert len({face.name for face in pick}) == len({face.name for face in report}) == 9
    assert len({face.name for face in pick + report}) == 18
    for half in (pick, report):
        assert half[0].ita_degrees > 55 and half[-1].ita_degrees < -30


@pytest.mark.slow
def test_the_bench_prints_its_tables(real_data, face_model, tmp_path, capsys):
    for name in ("001.jpg", "002.jpg"):
        (tmp_path / name).symlink_to(real_data / "portraits" / name)
    main(tmp_path, ["pos"], takes=1, pulseless_takes=0, codecs=("mjpg",), cache=tmp_path / "kept")
    printed = capsys.readouterr().out
    assert "| mjpg | 0 of 1, r 0." in printed and "| light (ITA above 41) | 0 of 1" in printed
