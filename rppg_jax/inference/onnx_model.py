"""An ONNX file as a model, run on the CPU by ONNX Runtime. Free of JAX."""

import dataclasses
import functools
import gzip
import importlib.util
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file
from rppg_jax.utils.options import options_of, parse_assignments, with_options
from rppg_jax.weights import SHIPPED, shipped_weights
from rppg_jax.weights.file import arrays_digest, read_weights

FORMAT_VERSION = 1
# A name of its own, so that a program written for whole clips does not misread it.
STEP_FORMAT = "rppg-jax-onnx-step"
# Graphs without their weights, as NAME.FRAMES.onnx.gz: one for each clip length.
SHIPPED_GRAPHS = SHIPPED / "onnx"


def is_onnx(model: object) -> bool:
    return isinstance(model, str | Path) and Path(model).suffix.lower() == ".onnx"


class Session:
    """A loaded graph, whose failures are `InputError`s. `weights` feed the inputs so named."""

    def __init__(self, name: str, graph: Path | bytes, weights: Mapping | None = None) -> None:
        # Its official builds report to their maker, unless this is set before they start.
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        settings = onnxruntime.SessionOptions()
        settings.log_severity_level = 4  # A failure is raised as well.
        settings.enable_cpu_mem_arena = False  # It would hold on to a large model's peak.
        settings.add_session_config_entry("session.intra_op.allow_spinning", "0")
        if hasattr(os, "sched_getaffinity"):  # By default it takes cores outside a job's share.
            settings.intra_op_num_threads = len(os.sched_getaffinity(0))
        self.name, weights = name, weights or {}
        self._session = self._try(
            onnxruntime.InferenceSession, graph, settings, ["CPUExecutionProvider"]
        )
        inputs = self._session.get_inputs()
        self._weights = {x.name: weights[x.name] for x in inputs if x.name in weights}
        self.inputs = [x for x in inputs if x.name not in weights]
        self.version = onnxruntime.__version__
        self.metadata = self._session.get_modelmeta().custom_metadata_map

    def run(self, *arrays: np.ndarray) -> list[np.ndarray]:
        given = {each.name: x for each, x in zip(self.inputs, arrays, strict=True)}
        return self._try(self._session.run, None, self._weights | given)

    def _try(self, function: Callable, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # Its exceptions share no other base.
            reason = " ".join(str(error).split())
            raise InputError(self.name, f"fails to run in ONNX Runtime: {reason}") from None


@dataclasses.dataclass(frozen=True)
class OnnxModel:
    """Call it on a batch of clips. The export of a causal model's step also streams."""

    spec: ModelSpec
    # For clips of this many frames.
    session: Callable[[int], Session]
    calibrated: bool = False
    needs_colour: bool = False
    streams: bool = False
    # Where the file wants the channels, among a clip's four axes.
    channel_axis: int = 3

    def __call__(self, clips: np.ndarray) -> Any:
        return self.spec.stacked([(self._stepped if self.streams else self._of)(x) for x in clips])

    def _of(self, clip: np.ndarray) -> Any:
        """The file's outputs are in the order of the spec's targets."""
        session, x = self.session(len(clip)), np.moveaxis(clip, 3, self.channel_axis)
        arrays = session.run(x[None] if len(session.inputs[0].shape) == 5 else x)
        named = zip(self.spec.targets, arrays, strict=False)
        outputs = {name: values.squeeze().astype(np.float32) for name, values in named}
        if fault := self.spec.output_fault({k: x.shape for k, x in outputs.items()}, len(clip)):
            raise InputError(session.name, fault)
        return outputs["bvp"] if self.spec.targets == ("bvp",) else outputs

    def _stepped(self, clip: np.ndarray) -> np.ndarray:
        state, wave = self.init_state(), np.zeros(len(clip), np.float32)
        for index, frame in enumerate(clip):
            state, wave[index] = self.step(state, frame, 1 / self.spec.fps)
        return wave

    def init_state(self) -> np.ndarray:
        return np.zeros((1, self.session(1).inputs[0].shape[1]), np.float32)

    def step(self, state: np.ndarray, frame: Any, interval_s: float) -> tuple[np.ndarray, float]:
        interval = np.full(1, interval_s, np.float32)
        state, value = self.session(1).run(state, frame[None], interval)[:2]
        return state, value.item()


def read_onnx(path: str | Path, options: Mapping[str, Any]) -> OnnxModel:
    """The spec comes from the input's shape, the file's metadata, and `options`."""
    return _model(Session(str(path), require_file(path)), options)


def shipped_onnx(name: str) -> OnnxModel | None:
    """None unless these very weights ship with an export, and JAX is not told to use a device."""
    on_cpu = os.environ.get("JAX_PLATFORMS", "") in ("", "cpu")
    if not ((path := shipped_weights(name)) and on_cpu and importlib.util.find_spec("onnxruntime")):
        return None
    graphs = {int(x.name.split(".")[-3]): x for x in SHIPPED_GRAPHS.glob(f"{name}.*.onnx.gz")}
    weights = read_weights(path)

    @functools.cache
    def session(frames: int) -> Session:
        return Session(name, gzip.decompress(graphs[frames].read_bytes()), weights.arrays)

    if not graphs or session(max(graphs)).metadata["weights"] != arrays_digest(weights.arrays):
        return None
    found = _model(session(max(graphs)), {"short_frames": min(graphs)})
    return dataclasses.replace(found, session=session, calibrated=weights.calibrated)


def _model(session: Session, options: Mapping[str, Any]) -> OnnxModel:
    name, facts = session.name, session.metadata
    is_ours = facts.get("format", "").startswith("rppg-jax")
    if is_ours and facts.get("format_version") != str(FORMAT_VERSION):
        raise InputError(name, "is in a newer format than this rppg-jax reads; upgrade it")
    stored = parse_assignments(
        f"{key}={facts[key]}" for key in options_of(ModelSpec(2, 1, 1)) if key in facts
    )
    given = {**stored, **options}
    # A step takes any number of frames, so its length only sets the windows that are scored.
    spec = with_options(ModelSpec(int(facts.get("window_frames", 300)), 1, 1), given, name)
    streams, axis = facts.get("format") == STEP_FORMAT, 3
    if not streams:
        axis, sizes = _clip_axes(session, spec.clip_shape[3], given)
        spec = with_options(spec, sizes, name)
    calibrated = facts.get("calibrated") == "true" and given == stored
    needs_colour = facts.get("needs_colour") == "true"
    return OnnxModel(spec, lambda _: session, calibrated, needs_colour, streams, axis)


def _clip_axes(session: Session, channels: int, given: Mapping) -> tuple[int, dict[str, int]]:
    """The input's channel axis, and the sizes of the other three, which are in the usual order."""
    shapes = [each.shape for each in session.inputs]
    if len(shapes) != 1 or len(shapes[0]) not in (4, 5) or channels not in shapes[0][-4:]:
        wanted = f"one input, such as (batch, {channels}, time, height, width)"
        raise InputError(session.name, f"must take {wanted}, not {shapes}")
    shape = shapes[0][-4:]
    axis = next(axis for axis in (3, 0, 1, 2) if shape[axis] == channels)
    sizes = dict(zip(("frames", "height", "width"), shape[:axis] + shape[axis + 1 :], strict=True))
    for key, size in sizes.items():
        if not isinstance(size, int) and key not in given:
            raise InputError(session.name, f"does not fix its {key}; pass --set {key}=N")
        if isinstance(size, int) and given.get(key, size) != size:
            raise InputError(session.name, f"was exported with {key}={size}, not {given[key]}")
    return axis, sizes | {key: given[key] for key in sizes if key in given}
