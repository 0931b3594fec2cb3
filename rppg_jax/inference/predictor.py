"""A model that is ready to run, whatever it is made of."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import ArrayLike, Float32, Shaped

from rppg_jax.errors import InputError
from rppg_jax.inference.stepping import State, Stepper, can_stream
from rppg_jax.layers.conv import unrounded
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.models.registry import (
    PlainCallable,
    Variables,
    find_architecture,
    wrap_model,
    wrap_object,
)
from rppg_jax.models.spec import ModelSpec
from rppg_jax.options import options_of
from rppg_jax.user_code import explained
from rppg_jax.weights import DEFAULT_MODEL
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.resolve import (
    Trained,
    resolve_model,
    resolve_trained,
    stored_path,
    with_weights,
)
from rppg_jax.weights.variables import as_weights, fit_variables

Clips = Float32[np.ndarray, "batch time height width channel"]

MOST_CLIPS_AT_ONCE = 8
BATCH_BYTES = 128 << 20


@dataclass(frozen=True)
class Predictor:
    """Call it on one clip, uint8 or float in 0..1, for the model's raw output."""

    name: str
    spec: ModelSpec
    # None for a plain callable.
    trained: Trained | None
    batched: Callable[[Clips], Float32[np.ndarray, "batch time"]]
    # How many windows of a video go through the model together.
    clips_at_once: int = 1

    def __call__(
        self, clip: Shaped[ArrayLike, "time height width channel"]
    ) -> Float32[np.ndarray, "time"]:
        return self.batched(self._checked(clip)[None])[0]

    @property
    def module(self) -> nn.Module:
        """The Linen module: `predictor.module.apply(predictor.variables, clip)`."""
        return self._flax.architecture.module

    @property
    def variables(self) -> Variables:
        """Its weights, as `module.init` lays them out."""
        return self._flax.variables

    def save(self, path: str | Path, overwrite: bool = False) -> Path:
        """Write the weights and the model's options to a `.safetensors` file."""
        trained = self._flax
        weights = as_weights(
            trained.architecture, trained.variables, trained.made_by, trained.calibrated
        )
        write_weights(path, weights, overwrite)
        return Path(path)

    @property
    def _flax(self) -> Trained:
        if self.trained is None:
            raise InputError(self.name, "is a plain function, which has no weights")
        return self.trained

    @property
    def streams(self) -> bool:
        """Whether the model is causal and offers `init_state` and `step`."""
        return self.trained is not None and can_stream(self.trained.architecture)

    def init_state(self) -> State:
        """A causal model's state before its first frame."""
        return self._stepper.init_state()

    def step(
        self, state: State, frame: Shaped[ArrayLike, "height width channel"], interval_s: float
    ) -> tuple[State, float]:
        """The next state and raw output, for a frame that came `interval_s` after the last."""
        frame, wanted = np.asarray(frame), self.spec.clip_shape[1:]
        if frame.shape != wanted:
            raise InputError(self.name, f"takes a frame of shape {wanted}, not {frame.shape}")
        if not 0 < interval_s < math.inf:
            raise InputError(self.name, f"interval_s must be above 0, not {interval_s}")
        return self._stepper.step(state, self._unit_floats(frame), interval_s)

    @functools.cached_property
    def _stepper(self) -> Stepper:
        if not self.streams:
            raise InputError(self.name, "has no init_state and step; call it on a whole clip")
        return Stepper(self._flax)

    def launch(self, clips: Clips) -> Float32[ArrayLike, "batch time"]:
        """As `batched`, but a compiled model returns at once, and works in the background."""
        return (
            self.batched.launch(clips) if isinstance(self.batched, _Jitted) else self.batched(clips)
        )

    def attention(
        self, clip: Shaped[ArrayLike, "time height width channel"]
    ) -> dict[str, np.ndarray]:
        """The model's attention maps for one clip, by layer; empty if it has none."""
        if self.trained is None:
            return {}
        maps = jax.jit(self.trained.architecture.attention)
        return jax.device_get(maps(self.trained.variables, self._checked(clip)))

    def _checked(self, clip: Any) -> Float32[np.ndarray, "time height width channel"]:
        clip, frame_shape = np.asarray(clip), self.spec.clip_shape[1:]
        if clip.shape[1:] != frame_shape:
            wanted = ", ".join(map(str, frame_shape))
            raise InputError(self.name, f"takes a clip of shape (time, {wanted}), not {clip.shape}")
        if self.trained and len(clip) != self.spec.frames:
            # The model itself says which other lengths it can take.
            module = self.trained.architecture.module
            if "frames" in options_of(module):
                wrap_model(self.name, module, {"frames": len(clip)})
        return self._unit_floats(clip)

    def _unit_floats(self, clip: np.ndarray) -> Float32[np.ndarray, "..."]:
        if clip.dtype == np.uint8:
            return clip.astype(np.float32) / 255
        if clip.dtype.kind != "f" or clip.max() > 2:
            raise InputError(self.name, "takes uint8, or floats in 0..1; divide the clip by 255")
        return clip.astype(np.float32)


def load(
    model: str | Path | Callable | Predictor = DEFAULT_MODEL,
    *,
    variables: Mapping[str, Any] | None = None,
    weights: str | Path | None = None,
    **options: Any,
) -> Predictor:
    """A model that is ready to run.

    Args:
        model: A name, a run folder, a weights file, `my_file.py:my_model`, a Linen or NNX module,
            or a function of a clip.
        variables: Weights for it, as `model.init` or your own training loop gave them.
        weights: Weights for it, from a run folder or a file.
        options: Changes to the model's fields, such as `dtype="bfloat16"`; for a function, to its
            spec's.
    """
    if weights is not None and isinstance(model, str | Path) and stored_path(model):
        options, weights = {**options, "weights": weights}, None  # It can only be a field.
    if variables is not None and weights is not None:
        raise InputError("load", "give either variables or weights")
    if isinstance(model, Predictor):
        if variables is None and weights is None and not options:
            return model
        if model.trained is None:
            raise InputError(model.name, "is loaded already; pass the function itself with options")
        own = model.variables if weights is None and variables is None else variables
        return _in_module(model.trained.architecture, own, weights, options)
    if variables is not None or weights is not None:
        return _in_module(model, variables, weights, options)
    if isinstance(model, str | Path):
        name, found = str(model), resolve_trained(model, options)
        return _plain(name, found) if isinstance(found, PlainCallable) else _compiled(name, found)
    wrapped = wrap_object(model, options)
    if isinstance(wrapped, PlainCallable):
        return _plain(wrapped.name, wrapped)
    if wrapped.shapes and not getattr(wrapped.module, "holds_weights", False):
        how = "pass variables=..., or weights= a run folder or a file"
        raise InputError(wrapped.name, f"is a module without weights; {how}")
    return _in_module(wrapped, wrapped.init(jax.random.key(0)), None, {})


def _in_module(
    model: Any, variables: Any, weights: str | Path | None, options: Mapping[str, Any]
) -> Predictor:
    if weights is not None:
        return _compiled(str(weights), with_weights(model, weights, options))
    if isinstance(model, str | Path) and stored_path(model):
        model = resolve_model(model)
    architecture = find_architecture(model, options)
    fitted = fit_variables(architecture, variables, "variables")
    return _compiled(architecture.name, Trained(architecture, fitted))


class _Jitted:
    def __init__(self, trained: Trained) -> None:
        self._variables = jax.device_put(trained.variables)
        self._apply = jax.jit(jax.vmap(trained.architecture.apply, (None, 0), axis_name=BATCH_AXIS))

    def launch(self, clips: Clips) -> Float32[jax.Array, "batch time"]:
        with unrounded():
            return self._apply(self._variables, clips)

    def __call__(self, clips: Clips) -> Float32[np.ndarray, "batch time"]:
        return np.asarray(self.launch(clips), np.float32)


def _compiled(name: str, trained: Trained) -> Predictor:
    architecture = trained.architecture
    fitting = BATCH_BYTES // (4 * math.prod(architecture.spec.clip_shape))
    # A batch is no quicker on a CPU, and the last one of each video would be mostly padding.
    at_once = 1 if jax.default_backend() == "cpu" else min(max(fitting, 1), MOST_CLIPS_AT_ONCE)
    return Predictor(name, architecture.spec, trained, _Jitted(trained), at_once)


def _plain(name: str, model: PlainCallable) -> Predictor:
    def one(clip: Float32[np.ndarray, "time height width channel"]) -> np.ndarray:
        with explained(model.name):
            wave = np.asarray(model.function(clip), np.float32).squeeze()
        if wave.shape != clip.shape[:1]:
            raise InputError(name, f"must return one value a frame, {len(clip)}, not {wave.shape}")
        return wave

    return Predictor(name, model.spec, None, lambda clips: np.stack([one(c) for c in clips]))
