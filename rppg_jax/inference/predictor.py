"""A model that is ready to run, whatever it is made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float32, Shaped

from rppg_jax.errors import InputError
from rppg_jax.layers.conv import unrounded
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.models.registry import PlainCallable, wrap_model
from rppg_jax.models.spec import ModelSpec
from rppg_jax.options import options_of
from rppg_jax.user_code import explained
from rppg_jax.weights import DEFAULT_MODEL
from rppg_jax.weights.resolve import Trained, resolve_trained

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
        if clip.dtype == np.uint8:
            return clip.astype(np.float32) / 255
        if clip.dtype.kind != "f" or clip.max() > 2:
            raise InputError(self.name, "takes uint8, or floats in 0..1; divide the clip by 255")
        return clip.astype(np.float32)


def load(model: str | Path | Callable | Predictor = DEFAULT_MODEL, **options: Any) -> Predictor:
    """A name, a run folder, a weights file, `my_file.py:my_model`, or a function of a clip.

    `options` change the model's fields, such as `dtype="bfloat16"`; for a function, its spec's.
    """
    if isinstance(model, Predictor):
        return model
    if isinstance(model, str | Path):
        name, found = str(model), resolve_trained(model, options)
    else:
        name = getattr(model, "__name__", type(model).__name__)
        wrapped = wrap_model(name, model, options)
        if not isinstance(wrapped, PlainCallable):
            raise InputError(name, "is a module without weights; load its run folder instead")
        found = wrapped
    return _plain(name, found) if isinstance(found, PlainCallable) else _compiled(name, found)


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
