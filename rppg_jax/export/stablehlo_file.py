"""StableHLO, as `jax.export` serialises it."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.errors import InputError
from rppg_jax.export.check import Runtime
from rppg_jax.export.source import Source
from rppg_jax.layers.conv import tracing_for
from rppg_jax.layers.norm import BATCH_AXIS

Batch = Float[Array, "batch time height width channel"]

PLATFORMS = ("cpu", "cuda", "tpu")


@contextmanager
def _without_source_lines() -> Iterator[None]:
    """They would put this machine's paths into the file."""
    option = "jax_traceback_in_locations_limit"
    before = getattr(jax.config, option)
    jax.config.update(option, 0)
    try:
        yield
    finally:
        jax.config.update(option, before)


def _for_platform(source: Source, platform: str) -> Callable[[Batch], Array]:
    def alone(clip: Array) -> Array:
        """As a batch of its own, so that its output never depends on the other clips."""
        with tracing_for(platform):
            return jax.vmap(source.apply, axis_name=BATCH_AXIS)(clip[None])[0]

    return jax.vmap(alone)


def write(source: Source, path: Path) -> None:
    if importlib.util.find_spec("flatbuffers") is None:
        raise InputError("flatbuffers", "is not installed; pip install flatbuffers")

    def model(clips: Batch) -> Float[Array, "batch time"]:
        on_cpu, elsewhere = _for_platform(source, "cpu"), _for_platform(source, "gpu")
        return jax.lax.platform_dependent(clips, cpu=on_cpu, default=elsewhere)

    shape = (*jax.export.symbolic_shape("batch"), *source.trained.architecture.spec.clip_shape)
    # An accelerator's default precision would round the pulse away.
    with jax.default_matmul_precision("highest"), _without_source_lines():
        try:
            export = jax.export.export(jax.jit(model), platforms=PLATFORMS)
            path.write_bytes(export(jax.ShapeDtypeStruct(shape, np.float32)).serialize())
        except (NotImplementedError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(source.name, f"jax.export refuses it: {reason}") from None


def load(source: Source, path: Path) -> Runtime:
    exported = jax.export.deserialize(bytearray(path.read_bytes()))
    name = f"jax.export {jax.__version__} on {jax.default_backend()}"
    return Runtime(name, lambda clips: np.asarray(exported.call(clips)))
