"""StableHLO, safetensors and PyTorch's state dict, and what the command refuses."""

import os
import re
import subprocess
import sys

import flax.linen as nn
import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.export import torch_file
from rppg_jax.export.torch_state import find_layers, state_dict
from rppg_jax.layers.recurrent import BiLstm
from rppg_jax.models.registry import Architecture
from rppg_jax.weights.file import read_weights, write_weights
from rppg_jax.weights.torch_file import read_state_dict
from rppg_jax.weights.variables import as_weights
from tests.support.docs import save_examples
from tests.support.models import random_clips, random_variables, small_model, write_random_weights

IN_TORCH = """
import numpy as np, torch
from torch import nn

net = nn.ModuleDict(dict(
    conv=nn.Conv3d(3, 4, (3, 1, 2), padding=(1, 0, 0)),
    norm=nn.BatchNorm1d(4),
    up=nn.ConvTranspose1d(4, 4, 4, stride=2, padding=1),
    both=nn.LSTM(4, 3, bidirectional=True),
    lstm=nn.LSTM(6, 5),
    gru=nn.GRU(5, 4),
    attention=nn.ModuleDict({name: nn.Linear(4, 4) for name in ("query", "key", "value", "out")}),
    readout=nn.Linear(4, 1),
)).eval()
net.load_state_dict(torch.load("m.pt", weights_only=True), strict=True)
assert net.norm.num_batches_tracked == 7
x = net.conv(torch.from_numpy(np.load("clip.npy")).permute(3, 0, 1, 2)).mean((2, 3))
x = net.up(net.norm(x[None]))[0].T[::2]
x = net.gru(net.lstm(net.both(x)[0])[0])[0]
*projections, out = net.attention.values()
heads = [project(x).reshape(-1, 2, 2).swapaxes(0, 1) for project in projections]
x = x + out(nn.functional.scaled_dot_product_attention(*heads).swapaxes(0, 1).flatten(1))
np.save("wave.npy", net.readout(x)[:, 0].detach().numpy())
"""


class EveryLayout(nn.Module):
    spec = rppg_jax.ModelSpec(frames=6, height=2, width=3)

    @nn.compact
    def __call__(self, clip, train=False):
        x = nn.Conv(4, (3, 1, 2), padding=(1, 0, 0), name="conv")(clip).mean(axis=(1, 2))
        x = nn.BatchNorm(use_running_average=True, name="norm")(x)
        x = BiLstm(3, name="both")(nn.ConvTranspose(4, (4,), (2,), name="up")(x)[::2])
        x = nn.RNN(nn.GRUCell(4, name="gru"))(nn.RNN(nn.OptimizedLSTMCell(5, name="lstm"))(x))
        x += nn.MultiHeadAttention(2, name="attention")(x)
        return nn.Dense(1, name="readout")(x)[:, 0]


@pytest.fixture
def torch_python(skip_outside_ci):
    python = os.environ.get("RPPG_TEST_TORCH_PYTHON", sys.executable)
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('torch'))"
    if subprocess.run([python, "-c", probe]).returncode:
        skip_outside_ci("no PyTorch; RPPG_TEST_TORCH_PYTHON names a Python that has it")
    return python


@pytest.fixture
def weights(tmp_path):
    write_random_weights(tmp_path / "w.safetensors", small_model("seq-rppg"))
    return tmp_path / "w.safetensors"


@pytest.mark.slow
def test_pytorchs_own_layers_take_the_state_dict_and_agree(torch_python, tmp_path):
    architecture = Architecture("every-layout", EveryLayout())
    variables = random_variables(architecture)
    state = state_dict(architecture.name, find_layers(architecture), variables, batches=7)
    torch_file.write_state_dict(tmp_path / "m.pt", state)
    clip = np.random.default_rng(0).normal(0, 3, architecture.spec.clip_shape).astype(np.float32)
    np.save(tmp_path / "clip.npy", clip)
    subprocess.run([torch_python, "-c", IN_TORCH], cwd=tmp_path, check=True)
    expected = jax.jit(architecture.apply)(variables, clip)
    np.testing.assert_allclose(np.load(tmp_path / "wave.npy"), expected, atol=1e-5)
    assert expected.std() > 1e-2


@pytest.mark.slow
def test_physformer_comes_back_as_it_was_imported(rppg, real_data, tmp_path):
    official, weights = (
        real_data / "published/physformer_small_state.npz",
        tmp_path / "w.safetensors",
    )
    small = "--set", "frames=4", "--set", "size=32"
    assert rppg("import-weights", "physformer", official, "--out", weights, *small).code == 0
    done = rppg("export", weights, "--format", "torch", "--out", tmp_path / "m.pt", "--json")
    assert done.json["largest_difference"] == 0
    found, expected = read_state_dict(tmp_path / "m.pt"), np.load(official)
    assert set(found) == set(expected)
    for name, array in expected.items():
        assert (found[name].shape, found[name].dtype) == (array.shape, array.dtype)
        np.testing.assert_array_equal(found[name], array)


def test_a_damaged_state_dict_is_not_kept(rppg, weights, monkeypatch, tmp_path):
    write = torch_file.write_state_dict

    def faulty(path, state):
        write(path, state | {"readout.weight": -state["readout.weight"]})

    monkeypatch.setattr(torch_file, "write_state_dict", faulty)
    assert "differs from JAX" in rppg("export", weights, "--out", tmp_path / "m.pt").err
    assert list(tmp_path.iterdir()) == [weights]


def test_safetensors_loads_back_exactly(rppg, tmp_path):
    architecture = small_model("seq-rppg")
    before = as_weights(architecture, random_variables(architecture), {"step": 9}, calibrated=True)
    write_weights(tmp_path / "w.safetensors", before)
    done = rppg("export", tmp_path / "w.safetensors", "--out", tmp_path / "m.safetensors")
    assert "largest_difference  0.0e+00" in done.out
    assert (tmp_path / "m.safetensors").read_bytes() == (tmp_path / "w.safetensors").read_bytes()
    assert read_weights(tmp_path / "m.safetensors").made_by == {"step": 9}


@pytest.mark.slow
def test_stablehlo_is_for_three_platforms_and_any_batch(rppg, tmp_path):
    write_random_weights(tmp_path / "w.safetensors", small_model("biformer", attention=False))
    done = rppg("export", tmp_path / "w.safetensors", "--out", tmp_path / "m.stablehlo", "--json")
    assert done.json["largest_difference"] < 1e-3
    exported = jax.export.deserialize(bytearray((tmp_path / "m.stablehlo").read_bytes()))
    assert exported.platforms == ("cpu", "cuda", "tpu")
    assert str(exported.in_avals[0].shape[0]) == "batch"
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.oldest
def test_stablehlo_runs_without_this_package(rppg, weights, tmp_path):
    assert rppg("export", weights, "--out", tmp_path / "model.stablehlo").code == 0
    save_examples("docs/how-to/export.md", tmp_path)
    predictor = rppg_jax.load(weights)
    clips = random_clips(predictor.spec, 3)
    clips.tofile(tmp_path / "clip.f32")
    script = "import sys; sys.modules.update(rppg_jax=None, flax=None); import run_stablehlo"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = [predictor(clip) for clip in clips]
    np.testing.assert_allclose(np.load(tmp_path / "waves.npy"), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("w.safetensors --out m.bin", "give --format"),
        ("w.safetensors --out m.pt --format onnx", "has the extension of torch"),
        ("w.safetensors --out m.bin --format tflite", "tflite"),
        ("w.safetensors --out w.safetensors", "already exists"),
        ("w.safetensors --out w.safetensors --overwrite", "is also an input"),
        ("w.safetensors --out m.onnx --set depth=2", "no option 'depth'"),
        ("gone.safetensors --out m.onnx", "no such file"),
        ("deepphys --out m.onnx", "has no weights"),
        ("green --out m.pt", "no weights to put"),
        ("plain.py:darkness --out m.onnx", "is a plain function"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(
    arguments, complaint, rppg, weights, monkeypatch
):
    monkeypatch.chdir(folder := weights.parent)
    save_examples("docs/how-to/own-model.md", folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = rppg("export", *arguments.split())
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert complaint in done.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
