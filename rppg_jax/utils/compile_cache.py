"""JAX's compilation cache, turned on by environment variables, before JAX is imported."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

from rppg_jax.utils.files import cache_dir
from rppg_jax.utils.locks import has_locks

COMPILED_CODE_BYTES = 1 << 30


def _processor() -> str:
    """Hosts that share a home folder share code only if their processors can run the same."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.machine()
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def share_compiled_code() -> None:
    """Have JAX keep what it compiles for the next command, unless the user has said otherwise."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = cache_dir() / "xla" / _processor()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    # JAX locks the folder to keep it within its size, and would wait for a lock that never comes.
    if os.access(folder, os.W_OK) and has_locks(folder):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(COMPILED_CODE_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
