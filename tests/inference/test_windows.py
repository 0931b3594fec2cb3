"""How `evaluate` cuts a recording, and what it says of a dataset's crop."""

import dataclasses
from typing import get_args

import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.data import open_dataset
from rppg_jax.inference.evaluation import launcher
from rppg_jax.inference.waveform import middle_colour
from rppg_jax.models import ModelSpec
from rppg_jax.models.baseline import Crop
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.framing import FRAMINGS, framed
from rppg_jax.video.resize import Box
from rppg_jax.weights import write_weights
from rppg_jax.weights.variables import as_weights
from tests.support.datasets import planted, write_recordings
from tests.support.models import random_variables, small_model

SPEC = ModelSpec(64, 4, 4)


def model_of(function, **changes):
    function.spec = dataclasses.replace(SPEC, **changes)
    return rppg_jax.load(function)


def green(clip):
    return clip[..., 1].mean(axis=(1, 2))


def wave_of(predictor, dataset, windows=None):
    with open_dataset(dataset) as source:
        (recording,) = source.recordings()
        return launcher(predictor, windows, None)(recording)()["bvp"]


@pytest.mark.parametrize("frames", [64, 100, 192, 200])
@pytest.mark.parametrize("output", ["wave", "derivative"])
def test_consecutive_windows_are_joined_as_they_are(frames, output, tmp_path):
    def ramped(clip):
        return green(clip) * np.arange(len(clip)) + green(clip)[0]

    recording = planted(seconds=frames / 30, size=4)
    dataset = write_recordings(tmp_path / "d.h5", {"a": recording})
    wave = wave_of(model_of(ramped, output=output), dataset, windows="consecutive")
    whole = frames - frames % 64
    joined = np.concatenate(
        [ramped(x) for x in recording["video"][:whole].reshape(-1, 64, 4, 4, 3) / 255]
    )
    joined -= joined.mean()
    expected = joined if output == "wave" else np.cumsum(joined) - joined
    np.testing.assert_allclose(wave[:whole], expected, atol=1e-3)
    assert np.isnan(wave[whole:]).all()


def test_unit_windows_even_out_a_models_gain(tmp_path):
    gains = iter(10.0 ** np.arange(20))
    dataset = write_recordings(tmp_path / "d.h5", {"a": planted(size=4, noise=0.1)})
    wave = wave_of(model_of(lambda clip: next(gains) * green(clip), unit_windows=True), dataset)
    np.testing.assert_allclose(wave.reshape(3, -1).std(axis=1), 1, atol=0.1)


@pytest.mark.parametrize(
    ("stored", "wanted", "advice"),
    [
        ({}, {"crop": "toolbox-tracked"}, "--crop toolbox-tracked"),
        ({"crop": "toolbox", "crop_margin": 1.5}, {"crop": "toolbox-tracked"}, None),
        (
            {"crop": "toolbox", "crop_margin": 1.5},
            {"crop": "toolbox", "crop_margin": 1.2},
            "--margin 1.2",
        ),
        ({"crop": "toolbox"}, {"crop": "open-rppg"}, "--crop open-rppg"),
        ({"crop": "face", "detector": "none"}, {"crop": "open-rppg"}, None),
        ({"crop": "toolbox"}, {}, None),
    ],
)
def test_another_crop_than_the_models_is_told_once(stored, wanted, advice, tmp_path, capsys):
    recordings = {name: planted(seconds=3, size=4) for name in "ab"}
    dataset = write_recordings(tmp_path / "d.h5", recordings, dict.fromkeys("ab", stored))
    rppg_jax.evaluate(model_of(lambda clip: green(clip), **wanted), dataset, tmp_path / "r.h5")
    told = capsys.readouterr().err
    assert told.count("2 of 2 recordings hold the crop") == bool(advice)
    assert (advice or "") in told


def test_a_model_can_ask_for_every_crop():
    assert set(get_args(Crop)) == set(FRAMINGS)


def test_grey_video_is_skipped_by_a_method_that_needs_colour(tmp_path):
    grey = planted(size=4)
    grey["video"][:] = grey["video"][..., 1:2]
    dataset = write_recordings(tmp_path / "d.h5", {"grey": grey, "colour": planted(size=4)})
    done = rppg_jax.evaluate("pos", dataset, tmp_path / "r.h5")
    assert (done.recordings, list(done.skipped)) == (1, ["grey"])
    assert "needs colour" in done.skipped["grey"]


@pytest.mark.slow
def test_an_imported_model_gets_the_whole_videos_statistics(tmp_path, monkeypatch):
    """Against the Toolbox's steps on the whole video at once, at a rate that is not the model's."""
    monkeypatch.setattr("rppg_jax.data.recording._BLOCK_FRAMES", 24)
    recording = planted(seconds=5, fps=28, size=10)
    recording["video"][70:] = planted(seconds=2.5, fps=28, size=10, noise=9)["video"] // 2
    dataset = write_recordings(tmp_path / "d.h5", {"a": recording})
    model = small_model("tscan", form="toolbox", frames=64)
    variables = random_variables(model)

    raw = recording["video"].astype(float)
    ratio = np.diff(raw, axis=0) / (raw[1:] + raw[:-1] + 1e-7)
    whole = {"standardized": (raw - raw.mean()) / raw.std(), "diff-normalized": ratio / ratio.std()}
    apply = jax.jit(
        lambda given: model.module.apply(
            variables | {"preprocessed": given}, np.zeros(raw[:64].shape)
        )
    )
    clips = ({kind: np.float32(x[at : at + 64]) for kind, x in whole.items()} for at in (0, 64))
    derivative = np.concatenate([apply(given) for given in clips])

    def error(made_by):
        write_weights(tmp_path / "w.safetensors", as_weights(model, variables, made_by), True)
        wave = wave_of(rppg_jax.load(tmp_path / "w.safetensors"), dataset, windows="consecutive")
        return (
            np.abs(np.diff(wave[:128]) - (derivative - derivative.mean())[:-1]).max()
            / derivative.std()
        )

    assert error({"command": "import-weights"}) < 1e-3
    assert error({"command": "train"}) > 0.1


@pytest.mark.parametrize("crop", FRAMINGS)
def test_the_skins_colour_is_read_from_the_face_whatever_the_crop(crop):
    face, whole = Box(100, 100, 100, 100), Box(0, 0, 300, 300)
    picture = np.zeros((300, 300, 3), np.float32)
    picture[98:177, 108:192] = 1
    left, top, width, height = map(round, framed(face, FRAMINGS[crop], whole))
    pixels = picture[None, top : top + height, left : left + width]
    block = FrameBlock(np.zeros(1), pixels, np.ones(1, bool))
    np.testing.assert_allclose(
        middle_colour(block, dataclasses.replace(SPEC, crop=crop)), 1, atol=1e-3
    )
