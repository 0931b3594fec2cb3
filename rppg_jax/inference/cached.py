"""A built-in model from the program cache, so that a command need not import JAX or trace it.

The first run compiles the model as `load` does, and keeps the executable. Later runs execute those
same bytes in an `XlaProcess`. Whatever is missing or fails, the model that `load` gives steps in.
"""

import contextlib
import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rppg_jax.inference.predictor import Asynchronous, Clips, Predictor
from rppg_jax.inference.program_cache import (
    is_cpu_only,
    is_writable,
    program_key,
    read_entry,
    write_entry,
)
from rppg_jax.inference.xla_process import Reply, XlaProcess
from rppg_jax.inference.xla_server import pack
from rppg_jax.models.spec import ModelSpec, Recipe
from rppg_jax.utils.options import options_of, with_options
from rppg_jax.weights.trained import Trained

Shape = tuple[int, ...]

# The entry of a program that only JAX can run, such as one that calls LAPACK.
_NEEDS_JAX = b""


@contextlib.contextmanager
def cached_predictor(model: str, options: Mapping[str, Any]) -> Iterator[Predictor]:
    """As `load(model, **options)`, with the same outputs to the last bit."""

    @functools.cache
    def loaded() -> Predictor:
        from rppg_jax.inference.loading import load

        return load(model, **options)

    # Once JAX is imported there is little to save, and the program may have configured it.
    key = None if "jax" in sys.modules else program_key(model, options)
    summary = _summary(key, loaded) if key else None
    process = None
    if summary:
        with contextlib.suppress(OSError):
            process = XlaProcess()
    if not (key and summary and process):
        yield loaded()
        return
    with contextlib.closing(process):
        spec, programs = _spec(summary), _Programs(key, process, loaded)
        programs.prepare((1, *spec.clip_shape))
        yield Predictor(model, spec, _Deferred(summary, loaded), programs)
        programs.store_new()


def _summary(key: str, loaded: Callable[[], Predictor]) -> dict[str, Any] | None:
    """What reading a video needs to know about the model; None if it cannot be cached."""
    if stored := read_entry(f"{key}.model"):
        return json.loads(stored)
    predictor = loaded()
    if not (trained := predictor.trained) or trained.streams or not is_cpu_only():
        return None
    summary = {
        "spec": options_of(predictor.spec),
        "recipe": options_of(predictor.spec.recipe),
        "calibrated": trained.calibrated,
        "needs_colour": trained.needs_colour,
    }
    is_whole = _spec(summary) == predictor.spec
    return (
        summary if is_whole and write_entry(f"{key}.model", json.dumps(summary).encode()) else None
    )


def _spec(summary: Mapping[str, Any]) -> ModelSpec:
    spec = with_options(ModelSpec(2, 1, 1), summary["spec"], "spec")
    return dataclasses.replace(spec, recipe=with_options(Recipe(), summary["recipe"], "recipe"))


class _Deferred(Trained):
    """Answers from the summary, and loads the model only when asked for more."""

    streams = False

    def __init__(self, summary: Mapping[str, Any], loaded: Callable[[], Predictor]) -> None:
        vars(self).update(calibrated=summary["calibrated"], _summary=summary, _loaded=loaded)

    @property
    def needs_colour(self) -> bool:
        return self._summary["needs_colour"]

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["_loaded"]().trained, name)


@dataclasses.dataclass(frozen=True)
class _Pending:
    """Outputs that `np.asarray` waits for."""

    reply: Reply
    otherwise: Callable[[], np.ndarray]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        [outputs] = self.reply.result() or [self.otherwise()]
        return np.array(outputs, dtype)


class _Trial(NamedTuple):
    """A new program, with its outputs in the other process and in JAX for the same clips."""

    program: bytes
    reply: Reply
    expected: Any


class _Programs(Asynchronous):
    """One program for each shape of clips."""

    def __init__(self, key: str, process: XlaProcess, loaded: Callable[[], Predictor]) -> None:
        self._key, self._process, self._loaded = key, process, loaded
        self._stored: dict[Shape, bytes | None] = {}
        self._trials: dict[Shape, _Trial] = {}

    def prepare(self, shape: Shape) -> bytes | None:
        """The stored program for this shape, which now starts to load."""
        if shape not in self._stored:
            program = self._stored[shape] = read_entry(self._entry(shape))
            if program:
                self._process.load(shape, program)
        return self._stored[shape]

    def launch(self, clips: Clips) -> Any:
        if program := self.prepare(clips.shape):
            return _Pending(self._process.run(clips), lambda: self._loaded().batched(clips))
        if program is None and is_writable():
            self._stored[clips.shape] = _NEEDS_JAX  # For the rest of this run.
            return self._compile(clips)
        return self._loaded().launch(clips)

    def store_new(self) -> None:
        """Keep each new program that gave exactly JAX's outputs."""
        for shape, (program, reply, expected) in self._trials.items():
            outputs = reply.result()
            if outputs and np.array_equal(outputs[0], expected, equal_nan=True):
                write_entry(self._entry(shape), program)
            elif not self._process.was_killed:
                write_entry(self._entry(shape), _NEEDS_JAX)

    def _compile(self, clips: Clips) -> Any:
        jitted: Any = self._loaded().batched
        try:
            program = pack(jitted.serialized(clips))
        except Exception:  # JAX's internals have changed, or else the model's error recurs here.
            outputs = jitted.launch(clips)
            write_entry(self._entry(clips.shape), _NEEDS_JAX)
            return outputs
        outputs = jitted.launch(clips)
        self._process.load(clips.shape, program)
        self._trials[clips.shape] = _Trial(program, self._process.run(clips), outputs)
        return outputs

    def _entry(self, shape: Shape) -> str:
        return f"{self._key}-{'x'.join(map(str, shape))}.program"
