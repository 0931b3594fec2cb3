"""A trained model, batched and compiled by JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jaxtyping import Float32

from rppg_jax.inference.predictor import Asynchronous, Clips
from rppg_jax.layers.conv import full_precision
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.weights.trained import Trained


class Jitted(Asynchronous):
    def __init__(self, trained: Trained) -> None:
        self._variables = jax.device_put(trained.variables)
        self._apply = jax.jit(jax.vmap(trained.architecture.apply, (None, 0), axis_name=BATCH_AXIS))

    def launch(self, clips: Clips) -> Float32[jax.Array, "batch time"]:
        with full_precision():
            return self._apply(self._variables, clips)

    def serialized(self, clips: Clips) -> list[np.ndarray]:
        """The executable that `launch` runs on such clips, as bytes, and its other arguments.

        This reads private attributes of JAX, so check the result against `launch` before use.
        """
        with full_precision(), _without_compilation_cache():
            compiled: Any = self._apply.lower(self._variables, clips).compile()
        executable = compiled.runtime_executable()
        code = np.frombuffer(executable.client.serialize_executable(executable), np.uint8)
        # JAX passes large constants first, and drops the arguments that are never read.
        arguments = [*compiled._params.const_args, *jax.tree.leaves(self._variables)]
        read = compiled._executable._kept_var_idx
        return [code, *(np.asarray(x) for index, x in enumerate(arguments) if index in read)]


@contextmanager
def _without_compilation_cache() -> Iterator[None]:
    """An executable that came from JAX's own cache is serialized without its machine code."""
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was_enabled)
        reset_cache()
