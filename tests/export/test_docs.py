"""The scripts of docs/how-to/export.md, as they are printed there."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rppg_jax.cli.main import main
from rppg_jax.export.check import clip_with_pulse
from rppg_jax.export.to_onnx.model import convert
from tests.support.docs import code_blocks, rppg_commands, save_examples
from tests.support.models import NEURAL, random_variables, small_model

PAGE = "docs/how-to/export.md"
TRUE_BPM = 71.0
WITHOUT_JAX = "import sys; sys.modules.update(jax=None, rppg_jax=None); import heart_rate"
EVERY_MODEL = """
import { readFileSync, writeFileSync } from "node:fs";
import * as ort from "onnxruntime-web";
ort.env.wasm.numThreads = 1;
for (const name of process.argv.slice(2)) {
  const session = await ort.InferenceSession.create(readFileSync(`${name}.onnx`));
  const pixels = new Float32Array(new Uint8Array(readFileSync(`${name}.in`)).buffer);
  const shape = [2, ...session.inputMetadata[0].shape.slice(1)];
  const { output } = await session.run({ clips: new ort.Tensor("float32", pixels, shape) });
  writeFileSync(`${name}.out`, output.data);
}
"""


def printed_by(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture(scope="module")
def measured(real_data, tmp_path_factory):
    """The folder in which the Python script has run, and the rate that it printed."""
    folder = tmp_path_factory.mktemp("docs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(rppg_commands(PAGE)[0]) == 0  # The export. The others need a dataset.
    save_examples(PAGE, folder)
    (folder / "face.mp4").symlink_to(real_data / "recording/p001/v01/video_ZIP_RAW_BGRA.avi")
    printed = printed_by(sys.executable, "-c", WITHOUT_JAX, cwd=folder)
    return folder, float(printed.removesuffix(" bpm\n"))


@pytest.fixture
def node(skip_outside_ci):
    """Run a script where it finds onnxruntime-web."""
    modules = Path(os.environ.get("RPPG_TEST_NODE_DIR", "")).absolute() / "node_modules"
    if not shutil.which("node") or not (modules / "onnxruntime-web").is_dir():
        skip_outside_ci("needs node, and RPPG_TEST_NODE_DIR with node_modules/onnxruntime-web")

    def run(script, folder, *arguments):
        (folder / "node_modules").symlink_to(modules)
        (folder / "script.mjs").write_text(script)
        # V8 would spend longer on optimising the WebAssembly than on running it.
        return printed_by("node", "--liftoff-only", "script.mjs", *arguments, cwd=folder)

    return run


@pytest.mark.slow
@pytest.mark.oldest
def test_the_python_script_reads_the_real_recording_without_jax(measured):
    assert measured[1] == pytest.approx(TRUE_BPM, abs=3)


def test_the_same_file_gives_the_same_rate_under_onnxruntime_web(node, measured):
    folder, python_bpm = measured
    printed = node(code_blocks(PAGE, "js")[0], folder, "model.onnx", "clip.f32", "30")
    assert float(printed.removesuffix(" bpm\n")) == pytest.approx(python_bpm, abs=0.3)


@pytest.mark.slow
def test_every_model_runs_under_onnxruntime_web(node, tmp_path, onnx_session):
    expected = {}
    for name in NEURAL:
        model = small_model(name)
        apply = functools.partial(model.apply, random_variables(model))
        content = convert(
            apply, {"clips": model.spec.clip_shape}, ["output"], {}
        ).SerializeToString()
        clips = np.stack([clip_with_pulse(model.spec, hr_bpm) for hr_bpm in (60, 90)])
        (tmp_path / f"{name}.onnx").write_bytes(content)
        clips.tofile(tmp_path / f"{name}.in")
        expected[name] = onnx_session(content).run(None, {"clips": clips})[0].ravel()
    node(EVERY_MODEL, tmp_path, *NEURAL)
    for name, output in expected.items():
        found = np.fromfile(tmp_path / f"{name}.out", np.float32)
        np.testing.assert_allclose(found, output, atol=1e-3, err_msg=name)
