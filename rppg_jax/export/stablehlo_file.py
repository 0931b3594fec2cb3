"""StableHLO, as `jax.export` serialises it."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.export.check import Runtime
from rppg_jax.export.program import Source, program
from rppg_jax.layers import tracing_for
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.utils.errors import InputError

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


def _for_platform(function: Callable, platform: str) -> Callable:
    def alone(*arrays: Array) -> Any:
        """As a batch of its own, so that its output never depends on the other clips."""
        with tracing_for(platform):
            outputs = jax.vmap(function, axis_name=BATCH_AXIS)(*(x[None] for x in arrays))
        return jax.tree.map(lambda x: x[0], outputs)

    return jax.vmap(alone)


def write(source: Source, path: Path) -> None:
    if importlib.util.find_spec("flatbuffers") is None:
        raise InputError("flatbuffers", "is not installed; pip install flatbuffers")

    wanted, batch = program(source), jax.export.symbolic_shape("batch")

    def model(*arrays: Array) -> Any:
        on_cpu, elsewhere = (_for_platform(wanted.function, kind) for kind in ("cpu", "gpu"))
        return jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)

    like = [jax.ShapeDtypeStruct((*batch, *shape), np.float32) for shape in wanted.inputs.values()]
    # An accelerator's default precision would round the pulse away.
    with jax.default_matmul_precision("highest"), _without_source_lines():
        try:
            export = jax.export.export(jax.jit(model), platforms=PLATFORMS)
            path.write_bytes(export(*like).serialize())
        except (NotImplementedError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(source.name, f"jax.export failed: {reason}") from None


def load(source: Source, path: Path) -> Runtime:
    exported = jax.export.deserialize(bytearray(path.read_bytes()))
    name = f"jax.export {jax.__version__} on {jax.default_backend()}"
    call = jax.jit(exported.call)
    return Runtime(name, lambda *arrays: jax.device_get(call(*arrays)))
