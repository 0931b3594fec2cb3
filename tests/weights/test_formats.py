"""Files of every released format open whole."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy

import rppg_jax
from rppg_jax.utils.errors import InputError
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.file import Weights, read_weights, write_weights

FILES = Path(__file__).parent / "files"


def test_weights_of_format_1_give_the_same_output():
    predictor = rppg_jax.load(FILES / "weights_v1.safetensors")
    clip = np.arange(12, dtype=np.float32).reshape(4, 1, 1, 3) % 5 / 10
    stored = read_weights(FILES / "weights_v1.safetensors").arrays
    mixed = ((clip - clip.mean(axis=0)) / clip.std(axis=0))[:, 0, 0] @ stored[
        "params.colour_mix.kernel"
    ][:, 0]
    expected = (mixed + stored["params.colour_mix.bias"]) @ stored["params.readout.kernel"][0, :, 0]
    np.testing.assert_allclose(predictor(clip), expected + stored["params.readout.bias"], atol=1e-4)


@pytest.mark.oldest
def test_a_run_of_format_1_loads_and_resumes(rppg, tmp_path):
    shutil.unpack_archive(FILES / "run_v1.zip", tmp_path)
    run = tmp_path / "run"
    assert rppg_jax.load(run).spec.clip_shape == (4, 1, 1, 3)
    options = ("frames=4", "size=1", "spectral=false", "convolutions=false")
    flags = (*(f"--set={option}" for option in options), "--train", tmp_path / "tape.h5")
    done = rppg(
        "train", "seq-rppg", *flags, "--batch-size", 2, "--steps", 3, "--out", run, "--json"
    )
    assert ("2 of 3 steps are done" in done.err, done.json["step"]) == (True, 3)


def test_the_same_weights_give_the_same_bytes(tmp_path):
    weights = read_weights(FILES / "weights_v1.safetensors")
    for name in "ab":
        write_weights(tmp_path / name, weights)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (None, "holds no rppg-jax config"),
        ({"format_version": 2}, "weights format 2, newer"),
        ({"format_version": 1, "model": 3}, "damaged at 'model'"),
    ],
)
def test_other_safetensors_files_are_refused_by_name(header, message, tmp_path):
    metadata = header and {"rppg_jax": json.dumps(header)}
    safetensors.numpy.save_file({"a": np.zeros(1)}, tmp_path / "w.safetensors", metadata)
    with pytest.raises(InputError, match=message):
        rppg_jax.load(tmp_path / "w.safetensors")


def test_damaged_weights_are_refused(tmp_path):
    whole = read_weights(FILES / "weights_v1.safetensors")
    spoiled = {**whole.arrays, "params.readout.bias": np.float32([np.nan])}
    write_weights(tmp_path / "nan.safetensors", Weights(whole.model, whole.options, spoiled))
    (tmp_path / "cut.safetensors").write_bytes((FILES / "weights_v1.safetensors").read_bytes()[:-9])
    for name, cause in {"nan": "readout.bias is not all finite", "cut": "not a valid"}.items():
        with pytest.raises(InputError, match=cause):
            rppg_jax.load(tmp_path / f"{name}.safetensors")
    with pytest.raises(InputError, match="is not a run folder"):
        rppg_jax.load(tmp_path)


def test_a_run_named_like_a_model_is_reached_by_its_path(tmp_path, monkeypatch, capsys):
    shutil.unpack_archive(FILES / "run_v1.zip", tmp_path)
    (tmp_path / "run").rename(tmp_path / "seq-rppg")
    monkeypatch.chdir(tmp_path)
    named = ("./seq-rppg", Path("seq-rppg"), "seq-rppg")
    assert [rppg_jax.load(model).spec.frames for model in named] == [4, 4, 450]
    assert capsys.readouterr().err.count("write ./seq-rppg") == 1


def test_a_flag_that_an_earlier_trainer_set_from_the_settings_alone_is_not_believed(tmp_path):
    shipped = read_weights(shipped_weights("seq-rppg"))
    others = {name: array / 2 for name, array in shipped.arrays.items()}
    write_weights(tmp_path / "w.safetensors", dataclasses.replace(shipped, arrays=others))
    assert read_weights(tmp_path / "w.safetensors").calibrated
    assert not rppg_jax.load(tmp_path / "w.safetensors").calibrated


def test_calibration_ends_with_an_option_that_changes_the_output():
    assert rppg_jax.load("seq-rppg", dtype="bfloat16", temporal_norm=True).trained.calibrated
    assert not rppg_jax.load("seq-rppg", temporal_norm=False).trained.calibrated


@pytest.mark.parametrize("name", ["skinmix", "seq-rppg"])
def test_shipped_weights_pass_the_check_that_they_are_spared(name, tmp_path):
    copy = shutil.copy(shipped_weights(name), tmp_path / "copy.safetensors")
    spared, checked = (rppg_jax.load(model).trained for model in (name, copy))
    assert (spared.architecture, spared.calibrated) == (checked.architecture, True)
    jax.tree.map(np.testing.assert_array_equal, spared.variables, checked.variables)
