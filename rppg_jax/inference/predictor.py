"""A model that is ready to run, whatever it is made of.

JAX is imported only where it is used, since a model from the program cache runs without it.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float32, Shaped

from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.weights.trained import Trained

if TYPE_CHECKING:
    import flax.linen as nn
    from jaxtyping import ArrayLike

    from rppg_jax.inference.stepping import State, Stepper
    from rppg_jax.models.registry import Variables

Clips = Float32[np.ndarray, "batch time height width channel"]

MOST_CLIPS_AT_ONCE = 8
BATCH_BYTES = 128 << 20


class Asynchronous(abc.ABC):
    """A batched model that can work in the background."""

    @abc.abstractmethod
    def launch(self, clips: Clips) -> Any:
        """Return at once. `np.asarray` of the result waits for the outputs."""

    def __call__(self, clips: Clips) -> Float32[np.ndarray, "batch time"]:
        return np.asarray(self.launch(clips), np.float32)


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
        from rppg_jax.weights.file import write_weights
        from rppg_jax.weights.variables import as_weights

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
        return self.trained is not None and self.trained.streams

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
        from rppg_jax.inference.stepping import Stepper

        if not self.streams:
            raise InputError(self.name, "has no init_state and step; call it on a whole clip")
        return Stepper(self._flax)

    def launch(self, clips: Clips) -> Float32[ArrayLike, "batch time"]:
        """As `batched`, but a compiled model returns at once, and works in the background."""
        batched = self.batched
        return batched.launch(clips) if isinstance(batched, Asynchronous) else batched(clips)

    def attention(
        self, clip: Shaped[ArrayLike, "time height width channel"]
    ) -> dict[str, np.ndarray]:
        """The model's attention maps for one clip, by layer; empty if it has none."""
        import jax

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
            from rppg_jax.models.registry import wrap_model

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
