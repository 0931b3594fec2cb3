"""One writer at a time, where the file system has locks. Those of many clusters have none."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def has_locks(folder: Path) -> bool:
    """Whether files in this folder can be locked.

    `filelock` cannot tell: by version and error it raises, reports another holder, or falls back
    to a marker file that a killed process leaves behind.
    """
    if os.name != "posix":
        return True
    import fcntl
    import tempfile

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextmanager
def exclusive(lock_file: Path, when_held: Exception) -> Iterator[bool]:
    """Hold the lock, or raise `when_held`. Yields False if there are no locks to hold."""
    if not has_locks(lock_file.parent):
        yield False
        return
    import filelock

    lock = filelock.FileLock(lock_file, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise when_held from None
    try:
        yield True
    finally:
        lock.release()
