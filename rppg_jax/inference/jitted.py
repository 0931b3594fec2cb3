"""A trained model, batched and compiled by JAX."""

import copy

import jax
import numpy as np

from rppg_jax.inference.predictor import Clips, Output
from rppg_jax.layers.conv import full_precision
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.models.registry import Variables
from rppg_jax.models.spec import map_output
from rppg_jax.weights.trained import Trained


class Jitted:
    def __init__(self, trained: Trained) -> None:
        self._variables = jax.device_put(trained.variables)
        self._apply = jax.jit(jax.vmap(trained.architecture.apply, (None, 0), axis_name=BATCH_AXIS))

    def __call__(self, clips: Clips) -> Output:
        return map_output(lambda rows: np.asarray(rows, np.float32), self.launch(clips))

    def launch(self, clips: Clips) -> Output:
        with full_precision():
            return self._apply(self._variables, clips)

    def with_variables(self, variables: Variables) -> "Jitted":
        changed = copy.copy(self)
        changed._variables = jax.device_put(variables)
        return changed
