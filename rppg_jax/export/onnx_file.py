"""ONNX, checked in ONNX Runtime."""

import importlib.util
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import rppg_jax
from rppg_jax.export.check import Runtime
from rppg_jax.export.program import program
from rppg_jax.export.source import Source
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.weights.variables import digest

FORMAT = "rppg-jax-onnx"
# A name of its own, so that a program written for whole clips does not misread it.
STEP_FORMAT = "rppg-jax-onnx-step"
FORMAT_VERSION = 1
INSTALL = "pip install 'rppg-jax[onnx]'"


def metadata(source: Source) -> dict[str, str]:
    """All that a program needs to feed the model and to read its output."""
    architecture = source.trained.architecture
    spec = architecture.spec
    facts = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": rppg_jax.__version__,
        "model": source.name,
        "options": json.dumps(options_of(architecture.module)),
        "weights": digest(source.trained.variables),
        "fps": f"{spec.fps:.10g}",
        **dict(zip(("frames", "height", "width", "channels"), spec.clip_shape, strict=True)),
        "modalities": ",".join(spec.modalities),
        "input": "float32 (batch, time, height, width, channel) in 0..1",
        "output": spec.output,
        "postprocessing": "none" if spec.output == "wave" else "cumsum,detrend",
        "calibrated": json.dumps(source.trained.calibrated),
        "crop": spec.crop,
        "crop_margin": json.dumps(spec.crop_margin),
        "resize": spec.resize,
    }
    if source.as_step:
        del facts["frames"]
        facts["format"] = STEP_FORMAT
        facts["input"] = "float32 (batch, height, width, channel) in 0..1"
        facts["state"] = "zeros for the first frame, and then next_state"
    return {key: str(value) for key, value in facts.items()}


def write(source: Source, path: Path) -> None:
    if importlib.util.find_spec("onnx") is None:
        raise InputError("onnx", f"is not installed; {INSTALL}")
    from rppg_jax.export.to_onnx.interpreter import Unsupported
    from rppg_jax.export.to_onnx.model import convert_function

    wanted = program(source)
    try:
        model = convert_function(wanted.function, wanted.inputs, wanted.outputs, metadata(source))
    except Unsupported as error:
        what = f"JAX's '{error.primitive}' {error.use}".strip()
        hint = "write it another way, or use --format stablehlo"
        raise InputError(
            error.line or source.name, f"{what} has no ONNX equivalent; {hint}"
        ) from None
    path.write_bytes(model.SerializeToString())


def load(source: Source, path: Path) -> Runtime | str:
    # Its official builds report to their maker, unless this is set before they start.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime
    except ImportError:
        return f"onnxruntime is not installed ({INSTALL})"
    onnxruntime.disable_telemetry_events()
    settings = onnxruntime.SessionOptions()
    settings.log_severity_level = 4  # A failure is raised as well.
    settings.enable_cpu_mem_arena = False  # It would hold on to a large model's peak.
    settings.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])

    inputs = session.get_inputs()

    def run(*arrays: np.ndarray) -> Any:
        outputs = session.run(None, {i.name: x for i, x in zip(inputs, arrays, strict=True)})
        return outputs if source.as_step else outputs[0]

    state_size = inputs[0].shape[1] if source.as_step else None
    return Runtime(f"onnxruntime {onnxruntime.__version__}", run, state_size)
