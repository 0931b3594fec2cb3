"""Which kind of device the code being traced will run on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

_platform: ContextVar[str | None] = ContextVar("platform", default=None)


@contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Give code traced in this block the forms of layers that suit `platform`, such as "tpu"."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def on_cpu() -> bool:
    return (_platform.get() or jax.default_backend()) == "cpu"


def on_accelerator() -> bool:
    """An ONNX file is neither this nor `on_cpu`: it takes native convolutions, and loops."""
    return (_platform.get() or jax.default_backend()) not in ("cpu", "onnx")
