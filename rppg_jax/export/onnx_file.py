"""ONNX, checked in ONNX Runtime."""

import importlib.util
import json
from pathlib import Path

import rppg_jax
from rppg_jax.export.check import Runtime
from rppg_jax.export.program import Source, program
from rppg_jax.inference.onnx_model import FORMAT_VERSION, STEP_FORMAT, Session
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.weights.variables import digest

FORMAT = "rppg-jax-onnx"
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
        "unit_windows": json.dumps(spec.unit_windows),
        "windows": spec.windows,
        "needs_colour": json.dumps(source.trained.needs_colour),
    }
    if spec.targets != ("bvp",):
        facts["targets"] = ",".join(spec.targets)
    if source.as_step:
        facts["window_frames"] = facts.pop("frames")
        facts["format"] = STEP_FORMAT
        facts["input"] = "float32 (batch, height, width, channel) in 0..1"
        facts["state"] = "zeros for the first frame, and then next_state"
    return {key: str(value) for key, value in facts.items()}


def write(source: Source, path: Path) -> None:
    if importlib.util.find_spec("onnx") is None:
        raise InputError("onnx", f"is not installed; {INSTALL}")
    from rppg_jax.export.to_onnx.interpreter import Unsupported
    from rppg_jax.export.to_onnx.model import convert

    wanted = program(source)
    try:
        model = convert(wanted.function, wanted.inputs, wanted.outputs, metadata(source))
    except Unsupported as error:
        what = f"JAX's '{error.primitive}' {error.use}".strip()
        hint = "write it another way, or use --format stablehlo"
        raise InputError(
            error.line or source.name, f"{what} has no ONNX equivalent; {hint}"
        ) from None
    path.write_bytes(model.SerializeToString())


def load(source: Source, path: Path) -> Runtime | str:
    if importlib.util.find_spec("onnxruntime") is None:
        return "onnxruntime is not installed"
    session = Session(source.name, path)
    return Runtime(f"onnxruntime {session.version}", session.run)
