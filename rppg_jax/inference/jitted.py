"""A trained model, batched and compiled by JAX."""

import jax
import numpy as np
from jaxtyping import Float32

from rppg_jax.inference.predictor import Clips
from rppg_jax.layers.conv import full_precision
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.weights.trained import Trained


class Jitted:
    def __init__(self, trained: Trained) -> None:
        self._variables = jax.device_put(trained.variables)
        self._apply = jax.jit(jax.vmap(trained.architecture.apply, (None, 0), axis_name=BATCH_AXIS))

    def __call__(self, clips: Clips) -> Float32[np.ndarray, "batch time"]:
        return np.asarray(self.launch(clips), np.float32)

    def launch(self, clips: Clips) -> Float32[jax.Array, "batch time"]:
        with full_precision():
            return self._apply(self._variables, clips)
