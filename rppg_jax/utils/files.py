"""Files appear whole or not at all, and are never overwritten unasked."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rppg_jax.utils.errors import InputError

# `Path` folds the two slashes of `gs://bucket` into one. A scheme of one letter is a Windows drive.
_URL = re.compile(r"([a-zA-Z][a-zA-Z0-9+._-]+(?:::[a-zA-Z0-9+._-]+)*):[/\\]+(.*)", re.DOTALL)


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return `path` as a `Path`, or raise `InputError` if it is a URL.

    Treated as a path, `gs://x` would be a local folder named `gs:`.
    """
    if url := _URL.fullmatch(os.fspath(path)):
        scheme, rest = url.groups()
        if scheme.lower() == "file":
            raise InputError(f"{scheme}:///{rest}", "is a URL; give the plain path instead")
        raise InputError(
            f"{scheme}://{rest}",
            "is a URL, but only local files are read and written; mount the storage (as with "
            "gcsfuse or rclone mount) and name that folder, or download and upload the files",
        )
    return Path(path)


def require_file(path: str | Path) -> Path:
    """`path`, once it is known to be a readable file with something in it."""
    path = local_path(path)
    if not path.exists():
        raise InputError(path, "no such file")
    if not path.is_file():
        raise InputError(path, "is a folder, not a file" if path.is_dir() else "is not a file")
    if not os.access(path, os.R_OK):
        raise InputError(path, "no permission to read it")
    if path.stat().st_size == 0:
        raise InputError(path, "the file is empty")
    return path


def require_new(path: str | Path, overwrite: bool = False) -> Path:
    """`path`, once it is known to be free to write. Call this before the long work, not after."""
    path = local_path(path)
    if path.is_dir():
        raise InputError(path, "is a folder; name a file to write")
    if path.exists() and not path.is_file():
        raise InputError(path, "is not an ordinary file; name a file to write")
    if path.exists() and not overwrite:
        raise InputError(path, "already exists; choose another name or pass --overwrite")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(path, f"cannot be written: {folder} is not a writable folder")
    return path


def require_distinct(output: str | Path, *inputs: str | Path) -> None:
    """Refuse an output that is one of the inputs: not even `--overwrite` may destroy those."""
    target, *sources = map(local_path, (output, *inputs))
    if target.exists() and any(each.exists() and each.samefile(target) for each in sources):
        raise InputError(output, "is also an input; choose another name for the output")


@contextmanager
def atomic_output(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that becomes `path` if the block succeeds."""
    path = require_new(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        require_new(path, overwrite)  # It may have appeared while the block ran.
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def cache_dir() -> Path:
    """The user's cache folder for this package; it may not exist yet."""
    if chosen := os.environ.get("RPPG_CACHE_DIR"):
        return local_path(chosen)
    if root := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(root) / "rppg-jax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "rppg-jax"
