"""Where compiled models are kept between runs, and under which key. Free of JAX."""

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import json
import os
import platform
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_jax.models.names import BUILT_IN
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, cache_dir
from rppg_jax.utils.fingerprint import package_digest
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.run_folder import CONFIG

MAX_ENTRIES = 64

# The starts of the names of environment variables. These are part of the key.
_SETTINGS = ("JAX_PLATFORMS", "XLA_", "PJRT_", "TPU_", "FLAX_", "TF_", "DNNL_", "NPY_", "NPROC")
# With any other of JAX's own, such as for precision or debugging, nothing is cached here.
_HARMLESS = ("JAX_PLATFORMS", "JAX_COMPILATION_CACHE_", "JAX_PERSISTENT_CACHE_")
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")


def program_key(model: str, options: Mapping[str, Any]) -> str | None:
    """A digest of all that decides a model's compiled code; None if it is not to be cached.

    Only names are cached. A user's code may import anything, and a run's many checkpoints are
    better served by JAX's own cache, where they share one entry.
    """
    weights = shipped_weights(model)
    if not (weights or model in BUILT_IN) or Path(model, CONFIG).exists():
        return None
    if any(name.startswith("JAX_") and not name.startswith(_HARMLESS) for name in os.environ):
        return None
    try:
        facts = [
            [model, options, weights and hashlib.sha256(weights.read_bytes()).hexdigest()],
            [package_digest(), sys.version, _installed(), _processor()],
            {name: value for name, value in os.environ.items() if name.startswith(_SETTINGS)},
        ]
    except OSError:
        return None
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]


def is_cpu_only() -> bool:
    """Whether JAX takes the CPU on every host with this key, such as a cluster's GPU nodes too."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return platforms == "cpu"
    return not (
        os.environ.keys() & {"PJRT_NAMES_AND_LIBRARY_PATHS", "TPU_LIBRARY_PATH"}
        or any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
        or importlib.metadata.entry_points(group="jax_plugins")
    )


def _installed() -> list[str]:
    """Every library with its version, and JAX's plugins. Reading their metadata would be slow."""
    found: list[str] = []
    for folder in filter(os.path.isdir, sys.path):
        names = os.listdir(folder)  # noqa: PTH208
        found += sorted(x for x in names if x.endswith((".dist-info", ".egg-info", "jax_plugins")))
    return found


def _processor() -> list[object]:
    """XLA compiles for one model of processor, and splits its loops by the number of cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    fields = [line for line in first.splitlines() if line.startswith(_CPU_FIELDS)]
    return [cores, platform.machine(), fields or platform.node()]


def _folder() -> Path:
    return cache_dir() / "programs"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read_entry(name: str) -> bytes | None:
    """None if it is missing or corrupt, or if another user could have written this machine code."""
    try:
        with (_folder() / name).open("rb") as file:
            status = os.fstat(file.fileno())
            if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    return content if checksum == _checksum(name, content) else None


def write_entry(name: str, content: bytes) -> bool:
    """Whether it can now be read back. The oldest entries make room."""
    with contextlib.suppress(OSError, InputError):
        with atomic_output(_folder() / name, overwrite=True) as partial:
            partial.touch(0o600)
            partial.write_bytes(_checksum(name, content) + content)
        entries = sorted(_folder().iterdir(), key=lambda path: path.stat().st_mtime)
        for path in entries[:-MAX_ENTRIES]:
            path.unlink()
    return read_entry(name) == content


def is_writable() -> bool:
    return os.access(_folder(), os.W_OK)
