"""Load a researcher's own model, loss or reader, named as `my_file.py:name`."""

import functools
import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.files import require_file

MODULE_PREFIX = "rppg_user_"


def is_user_code(reference: str) -> bool:
    return ".py:" in reference or reference.endswith(".py")


def _split(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(".py:")
    if not file or not name:
        raise InputError(
            reference, "specify which object to load from the file, as my_file.py:my_name"
        )
    return Path(f"{file}.py"), name


def code_file(reference: str) -> Path:
    return _split(reference)[0]


def absolute_reference(reference: str) -> str:
    """The same reference, good from any working directory."""
    path, name = _split(reference)
    return f"{path.resolve()}:{name}"


@functools.cache
def _import_file(path: Path, digest: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(MODULE_PREFIX + digest, path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # As for a script, its neighbours can be imported.
    with explained(f"{path}:module"):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextmanager
def explained(reference: str) -> Iterator[None]:
    """Turn a failure in a user's file into one line, with the last of its lines that ran."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not is_user_code(reference):
            raise
        path = code_file(reference)
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"line {lines[-1]}: " if lines else ""
        first_line = str(error).partition("\n")[0]
        raise InputError(path, f"{where}{type(error).__name__}: {first_line}") from error


def code_digest(reference: str) -> str:
    """Changes when the named file is edited."""
    return hashlib.sha256(code_file(reference).read_bytes()).hexdigest()[:16]


def load_user_object(reference: str) -> Any:
    """Run the file, as `import` would, and return the named object from it."""
    path, name = _split(reference)
    path = require_file(path).resolve()
    module = _import_file(path, hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:16])
    if not hasattr(module, name):
        public = [defined for defined in vars(module) if not defined.startswith("_")]
        raise InputError(path, f"defines no '{name}'; {suggest(name, public)}")
    return getattr(module, name)
