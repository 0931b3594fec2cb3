"""A model that is ready to run, whatever it is made of.

JAX is imported only where it is used, since an ONNX model runs without it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float32, Shaped

from rppg_jax.inference.onnx_model import OnnxModel
from rppg_jax.models.spec import ModelSpec, map_output
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of

if TYPE_CHECKING:
    import flax.linen as nn
    from jaxtyping import ArrayLike

    from rppg_jax.inference.stepping import State, Stepper
    from rppg_jax.models.registry import Variables
    from rppg_jax.weights.trained import Trained

Clips = Float32[np.ndarray, "batch time height width channel"]
# As the model returns it: an array, or a dictionary of them by the spec's targets.
Output = Any

MOST_CLIPS_AT_ONCE = 8
BATCH_BYTES = 128 << 20


@dataclass(frozen=True)
class Predictor:
    """Call it on one clip, uint8 or float in 0..1, for the model's raw output."""

    name: str
    spec: ModelSpec
    # None for a plain callable or an ONNX file.
    trained: Trained | None
    batched: Callable[[Clips], Output]
    # How many windows of a video go through the model together.
    clips_at_once: int = 1

    def __call__(self, clip: Shaped[ArrayLike, "time height width channel"]) -> Output:
        return map_output(lambda rows: rows[0], self.batched(self._checked(clip)[None]))

    @property
    def module(self) -> nn.Module:
        """The Linen module: `predictor.module.apply(predictor.variables, clip)`."""
        return self._flax.architecture.module

    @property
    def variables(self) -> Variables:
        """Its weights, as `module.init` lays them out."""
        return self._flax.variables

    def with_variables(self, variables: Variables) -> Predictor:
        """The same model with other weights. Nothing is compiled again."""
        from rppg_jax.weights.trained import Trained
        from rppg_jax.weights.variables import fit_variables

        architecture = self._flax.architecture
        fitted = fit_variables(architecture, variables, "variables")
        batched = self.batched.with_variables(fitted)  # type: ignore[attr-defined]
        changed = replace(self, trained=Trained(architecture, fitted), batched=batched)
        if self.streams:
            vars(changed)["_stepper"] = self._stepper.with_variables(fitted)  # type: ignore[union-attr]
        return changed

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
            kind = "an ONNX file" if self._source else "a plain function"
            raise InputError(self.name, f"is {kind}, which has no weights to give")
        return self.trained

    @property
    def _source(self) -> Trained | OnnxModel | None:
        return self.batched if isinstance(self.batched, OnnxModel) else self.trained

    @property
    def calibrated(self) -> bool:
        """Whether the output shrinks as the pulse fades, so that its size is a confidence."""
        return bool(self._source and self._source.calibrated)

    @property
    def needs_colour(self) -> bool:
        """Whether the model reads the pulse from the differences between colour channels."""
        return bool(self._source and self._source.needs_colour)

    @property
    def streams(self) -> bool:
        """Whether the model is causal and offers `init_state` and `step`."""
        return bool(self._source and self._source.streams)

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
    def _stepper(self) -> Stepper | OnnxModel:
        if not self.streams:
            raise InputError(self.name, "has no init_state and step; call it on a whole clip")
        if isinstance(self.batched, OnnxModel):
            return self.batched
        from rppg_jax.inference.stepping import Stepper

        return Stepper(self._flax)

    def launch(self, clips: Clips) -> Output:
        """As `batched`, but a compiled model returns at once, and works in the background."""
        return getattr(self.batched, "launch", self.batched)(clips)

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
