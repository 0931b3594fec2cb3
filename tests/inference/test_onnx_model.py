"""ONNX files as models: the shipped exports, a user's exports, and other frameworks' files."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import helper

import rppg_jax
from rppg_jax import InputError
from rppg_jax.export import export_model
from rppg_jax.export.check import clip_with_pulse
from rppg_jax.inference import onnx_model
from rppg_jax.inference.measurement import load_to_measure
from rppg_jax.inference.onnx_model import SHIPPED_GRAPHS, shipped_onnx
from rppg_jax.weights import DEFAULT_MODEL, read_weights, shipped_weights, write_weights
from tests.support.videos import write_face_video

EXPORTED = sorted({DEFAULT_MODEL, *(path.name.split(".")[0] for path in SHIPPED_GRAPHS.iterdir())})
OUTDATED = "run python -m experiments.export_shipped"
PREDICT = """
import sys
from rppg_jax.cli.main import main
code = main()
sys.exit(code or [name for name in ("jax", "jaxlib", "flax") if name in sys.modules] or 0)
"""


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    path = tmp_path_factory.mktemp("face") / "face.avi"
    return write_face_video(path, hr_bpm=66, seconds=17, size=(48, 48), face_px=44)


def write_green(path, axes, metadata=None, **sizes):
    """As another framework would write it: minus the mean green, of an input with such axes."""
    sizes = {"b": 1, "c": 3, "t": 64, "h": 6, "w": 4} | sizes
    left = axes.replace("c", "")
    nodes = [
        helper.make_node("Constant", [], ["one"], value_int=1),
        helper.make_node("Gather", ["x", "one"], ["green"], axis=axes.index("c")),
        helper.make_node("ReduceMean", ["green"], ["mean"], axes=[*map(left.index, "hw")]),
        helper.make_node("Neg", ["mean"], ["wave"]),
    ]
    clip = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [sizes[a] for a in axes])
    outputs = [helper.make_empty_tensor_value_info(name) for name in ("wave", "green")]
    graph = helper.make_graph(nodes, "green", [clip], outputs)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, path)
    return path


@pytest.mark.oldest
@pytest.mark.parametrize("name", EXPORTED)
def test_a_shipped_export_is_its_jax_model(name):
    exported, in_jax = load_to_measure(name), rppg_jax.load(name)
    assert exported.trained is None, OUTDATED
    assert dataclasses.replace(exported.spec, recipe=in_jax.spec.recipe) == in_jax.spec, OUTDATED
    assert (exported.calibrated, exported.needs_colour) == (in_jax.calibrated, in_jax.needs_colour)
    for frames in in_jax.spec.clip_lengths:
        clip = clip_with_pulse(in_jax.spec, 81)[:frames]
        np.testing.assert_allclose(exported(clip), in_jax(clip), atol=1e-4, err_msg=OUTDATED)
    assert sum(path.stat().st_size for path in SHIPPED_GRAPHS.glob(f"{name}.*")) < 150_000


@pytest.mark.oldest
def test_a_first_predict_imports_no_jax_and_keeps_no_file(video, tmp_path):
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "RPPG_CACHE_DIR"), str(tmp_path))
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "ORT_"))}
    command = [sys.executable, "-c", PREDICT, "predict", video, "--detector", "none", "--json"]
    done = subprocess.run(command, env=environment | homes, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
    found, in_jax = (
        json.loads(done.stdout),
        rppg_jax.measure(video, rppg_jax.load(), detector="none"),
    )
    assert (found["model"], found["reliable"]) == (DEFAULT_MODEL, True)
    assert found["hr_bpm"] == pytest.approx(in_jax.hr_bpm, abs=0.01)
    assert found["hr_bpm"] == pytest.approx(66, abs=1)


def test_jax_runs_what_no_export_stands_for(monkeypatch, tmp_path):
    assert load_to_measure("seq-rppg", frames=300).trained
    with monkeypatch.context() as patch:
        patch.setenv("JAX_PLATFORMS", "cuda")
        assert shipped_onnx("seq-rppg") is None
    with monkeypatch.context() as patch:
        patch.setattr(onnx_model, "SHIPPED_GRAPHS", tmp_path)
        assert load_to_measure("seq-rppg").trained
    weights = read_weights(shipped_weights("seq-rppg"))
    retrained = {name: 2 * array for name, array in weights.arrays.items()}
    write_weights(tmp_path / "seq-rppg.safetensors", dataclasses.replace(weights, arrays=retrained))
    monkeypatch.setattr("rppg_jax.weights.SHIPPED", tmp_path)
    assert shipped_onnx("seq-rppg") is None


@pytest.mark.parametrize("axes", ["bcthw", "btchw", "bthwc", "tchw", "thwc"])
def test_another_frameworks_layout_is_read_from_its_shape(axes, tmp_path):
    predictor = rppg_jax.load(write_green(tmp_path / "m.onnx", axes))
    assert predictor.spec == rppg_jax.ModelSpec(64, 6, 4)
    clip = np.random.default_rng(0).integers(0, 256, (64, 6, 4, 3), np.uint8)
    np.testing.assert_allclose(predictor(clip), -clip[..., 1].mean((1, 2)) / 255, atol=1e-6)


def test_commands_take_an_onnx_file_as_they_take_the_same_function(rppg, video, tmp_path):
    model = write_green(tmp_path / "m.onnx", "bcthw", b="batch", t="time")
    flags = ["--model", model, "--detector", "none", "--json"]
    assert "pass --set frames=N" in rppg("predict", video, *flags).err
    found = rppg("predict", video, *flags, "--set", "frames=90").json
    assert found["hr_bpm"] == pytest.approx(66, abs=1)

    data, result = tmp_path / "data.h5", tmp_path / "result.h5"
    assert rppg("simulate", "--out", data, "--subjects", 2, "--seconds", 12, "--size", 8).code == 0
    assert rppg("evaluate", model, data, "--out", result, "--set", "frames=90").code == 0
    function = rppg_jax.load(lambda clip: -clip[..., 1].mean((1, 2)), frames=90, height=6, width=4)
    expected = pytest.approx(rppg_jax.score(function, data).video.mae_bpm, abs=0.01)
    assert rppg_jax.score_result(result).video.mae_bpm == expected
    assert rppg_jax.score(rppg_jax.load(model, frames=90), data).video.mae_bpm == expected


def test_our_export_keeps_what_reading_a_video_needs(tmp_path):
    in_jax = rppg_jax.load("pos")
    exported = rppg_jax.load(export_model(in_jax, tmp_path / "m.onnx").file)
    fixed = dataclasses.replace(in_jax.spec, short_frames=None, recipe=exported.spec.recipe)
    assert (exported.spec, exported.needs_colour, exported.calibrated) == (fixed, True, False)


def test_metadata_gives_the_spec_and_options_end_the_calibration(tmp_path):
    facts = {"fps": "25", "output": "derivative", "crop_margin": "1.5", "calibrated": "true"}
    path = write_green(tmp_path / "m.onnx", "bthwc", facts)
    predictor = rppg_jax.load(path)
    assert predictor.spec == rppg_jax.ModelSpec(64, 6, 4, 25, output="derivative", crop_margin=1.5)
    assert predictor.calibrated and not rppg_jax.load(path, fps=30).calibrated


def test_a_file_that_cannot_serve_is_one_line(rppg, video, tmp_path):
    def complaint(path, *flags):
        done = rppg("predict", video, "--detector", "none", "--model", path, *flags)
        assert (done.code, done.err.count("\n")) == (2, 1) and str(path) in done.err
        return done.err

    path = tmp_path / "m.onnx"
    assert "no such file" in complaint(path)
    shutil.copy(video, path)
    assert "fails to run in ONNX Runtime" in complaint(path)
    assert "must take one input" in complaint(write_green(path, "bcthw", c=6))
    assert "fails to run in ONNX Runtime" in complaint(write_green(path, "bcthw", b=4))
    assert "one value a frame" in complaint(write_green(path, "bchwt"))
    assert "frames=64, not 90" in complaint(write_green(path, "bcthw"), "--set", "frames=90")
    assert "no option 'dtype'" in complaint(path, "--set", "dtype=bfloat16")
    newer = {"format": "rppg-jax-onnx", "format_version": "2"}
    assert "upgrade" in complaint(write_green(path, "bthwc", newer))
    with pytest.raises(InputError, match="is an ONNX file"):
        rppg_jax.load(write_green(path, "bthwc")).save(tmp_path / "w.safetensors")
