"""`rppg export --format onnx`, for the built-in models and for a researcher's own."""

import json
import os
import sys

import numpy as np
import onnx
import pytest

import rppg_jax
from rppg_jax.export.check import clip_with_pulse
from rppg_jax.export.to_onnx.elementwise import RULES
from rppg_jax.models.registry import find_model
from tests.support.docs import save_examples
from tests.support.models import NEURAL, random_clips, small_model, write_random_weights

LOOPS = {"biformer": 2, "facephys": 3, "physmamba": 4, "rhythmmamba": 1}
DERIVATIVES = ("deepphys", "tscan", "efficientphys", "physmamba")
OWN_MODEL = """import flax.linen as nn, jax, jax.numpy as jnp, rppg_jax
class Own(nn.Module):
    dtype: object = jnp.bfloat16
    spec = rppg_jax.ModelSpec(frames=20, height=2, width=2, fps=12.5)
    def __call__(self, clip, train=False):
        green = clip[..., 1].mean(axis=(1, 2))
        return {}
"""


@pytest.fixture
def export_own(rppg, tmp_path):
    """Export a model that returns `expression`."""

    def export(expression):
        (tmp_path / "own.py").write_text(OWN_MODEL.format(expression))
        return rppg("export", f"{tmp_path}/own.py:Own", "--out", tmp_path / "m.onnx", "--json")

    return export


def graphs_in(graph):
    yield graph
    for attribute in (attribute for node in graph.node for attribute in node.attribute):
        if attribute.HasField("g"):
            yield from graphs_in(attribute.g)


@pytest.mark.slow
@pytest.mark.parametrize("name", NEURAL)
def test_every_model_runs_in_onnx_runtime_as_in_jax(name, rppg, tmp_path, onnx_session):
    architecture, weights, out = small_model(name), tmp_path / "w.safetensors", tmp_path / "m.onnx"
    write_random_weights(weights, architecture)
    flags = ["--whole-clip"] * (name == "facephys")
    done = rppg("export", weights, "--format", "onnx", "--out", out, "--json", *flags)
    assert done.code == 0, done.err
    assert done.json["checked_in"].startswith("onnxruntime")
    assert done.json["largest_difference"] < 1e-3

    spec, session = architecture.spec, onnx_session(out)
    clips, in_jax = random_clips(spec, 3), rppg_jax.load(weights)
    expected = np.stack([in_jax(clip) for clip in clips])
    assert np.abs(session.run(None, {"clips": clips})[0] - expected).max() < 1e-3
    assert expected.std(axis=1).min() > 1e-2
    assert session.get_inputs()[0].shape == ["batch", *spec.clip_shape]
    assert session.get_outputs()[0].shape == ["batch", spec.frames]

    meta = session.get_modelmeta().custom_metadata_map
    assert (meta["model"], meta["fps"], meta["frames"]) == (name, "30", str(spec.frames))
    assert meta["modalities"] == ("rgb,nir" if name == "fusion-tdt" else "rgb")
    assert meta["postprocessing"] == ("cumsum,detrend" if name in DERIVATIVES else "none")

    model = onnx.shape_inference.infer_shapes(onnx.load(out), strict_mode=True)
    nodes = [node for graph in graphs_in(model.graph) for node in graph.node]
    tensors = [info.type.tensor_type for g in graphs_in(model.graph) for info in g.value_info]
    assert {node.domain for node in nodes} == {""}
    assert max(len(tensor.shape.dim) for tensor in tensors) <= 5
    assert onnx.TensorProto.DOUBLE not in {tensor.elem_type for tensor in tensors}
    assert sum(node.op_type == "Scan" for node in nodes) == LOOPS.get(name, 0)


def test_published_seq_rppg_gives_the_authors_output(rppg, real_data, tmp_path, onnx_session):
    published, weights = real_data / "published", tmp_path / "w.safetensors"
    assert rppg("import-weights", "seq-rppg", published / "seq_rppg.h5", "--out", weights).code == 0
    assert rppg("export", weights, "--out", tmp_path / "m.onnx").code == 0
    authors = np.load(published / "seq_rppg_io.npz")
    clip = authors["clip"] / (255 if authors["clip"].dtype == np.uint8 else 1)
    (found,) = onnx_session(tmp_path / "m.onnx").run(None, {"clips": np.float32(clip[None])})
    assert np.abs(found[0] - authors["output"]).max() < 1e-3
    assert (tmp_path / "m.onnx").stat().st_size < 1.1 * weights.stat().st_size


def test_a_bfloat16_model_is_exported_in_float32(rppg, tmp_path, onnx_session):
    weights = tmp_path / "w.safetensors"
    write_random_weights(weights, small_model("seq-rppg", dtype="bfloat16"))
    done = rppg("export", weights, "--out", tmp_path / "m.onnx", "--json")
    assert (done.err, done.json["largest_difference"] < 1e-4) == ("", True)
    meta = onnx_session(tmp_path / "m.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(meta["options"])["dtype"] == "float32"


@pytest.mark.slow
def test_the_docs_own_model_needs_no_extra_work(rppg, tmp_path):
    save_examples("docs/how-to/own-model.md", tmp_path)
    code, weights = f"{tmp_path}/tiny.py:Tiny", tmp_path / "w.safetensors"
    write_random_weights(weights, find_model(code))
    for suffix in ("onnx", "stablehlo", "safetensors", "pt"):
        done = rppg("export", f"{code}@{weights}", "--out", tmp_path / f"m.{suffix}", "--json")
        assert done.json["largest_difference"] < 1e-3
    for suffix in ("onnx", "stablehlo"):
        assert bytes(tmp_path) not in (tmp_path / f"m.{suffix}").read_bytes()


def test_a_looser_limit_for_16_bits_is_announced(export_own, tmp_path):
    assert export_own("green.astype(self.dtype)").err == ""
    (tmp_path / "m.onnx").unlink()
    done = export_own("green.astype(jnp.bfloat16)")
    assert done.code == 0
    assert "uses 16-bit precision" in done.err


@pytest.mark.parametrize(
    ("expression", "complaint"),
    [
        (
            "jnp.linalg.eigvalsh(jnp.outer(green, green))",
            "own.py:7: JAX's 'eigh' has no ONNX equivalent",
        ),
        ("jnp.log(-green)", "gives NaN"),
        ("green[1:]", "one value a frame"),
    ],
)
def test_a_model_that_cannot_be_exported_is_one_line(expression, complaint, export_own, tmp_path):
    done = export_own(expression)
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert complaint in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]


def _swapping_clips(graph, x, **_):
    """Right for one clip, and wrong for two."""
    bounds = (graph.integers([number]) for number in (-1, -99, 0, -1))
    name = graph.node("Slice", graph.node("Tanh", graph.view(x)), *bounds)
    return type(x)(name, x.shape, x.dtype, (1, *x.shape))


@pytest.mark.parametrize("fault", [RULES["sin"], RULES["log"], _swapping_clips])
def test_a_mismatch_leaves_no_file(fault, export_own, monkeypatch, tmp_path):
    monkeypatch.setitem(RULES, "tanh", fault)
    done = export_own("1e-2 * jnp.tanh(500 * (green - green.mean()))")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert "differs from JAX" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]


def test_a_missing_runtime_is_said(export_own, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    done = export_own("green")
    assert "not checked: onnxruntime is not installed" in done.err
    assert done.json["largest_difference"] is None
    (tmp_path / "m.onnx").unlink()
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "pip install 'rppg-jax[onnx]'" in export_own("green").err
    assert not (tmp_path / "m.onnx").exists()


def test_telemetry_is_turned_off(export_own, monkeypatch):
    import onnxruntime  # noqa: F401  Started while the variable is still set.

    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    assert export_own("green").code == 0
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


def test_the_clip_of_the_check_has_its_pulse():
    green = clip_with_pulse(rppg_jax.ModelSpec(300, 4, 4), 72)[..., 1].mean(axis=(1, 2))
    assert 6 * np.abs(np.fft.rfft(green - green.mean())).argmax() == 72
