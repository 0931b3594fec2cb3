"""JAX's compilation cache, turned on by environment variables, before JAX is imported."""

import contextlib
import os
import platform

from rppg_jax.files import cache_dir

COMPILED_CODE_BYTES = 1 << 30


def share_compiled_code() -> None:
    """Have JAX keep what it compiles for the next command, unless the user has said otherwise."""
    # One folder a machine: code compiled for one processor may not run on another.
    folder = cache_dir() / "xla" / platform.node()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(COMPILED_CODE_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
