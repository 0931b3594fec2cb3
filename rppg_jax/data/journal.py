"""A file that goes back to its last commit, however its writer ended.

HDF5 changes its tables in place, so a killed writer may leave a file that nothing can open. Here
changes to committed bytes wait in memory until the next commit, which first writes them to a
journal. New bytes, which are nearly all, go straight to the end of the file.
"""

import io
import json
import os
from pathlib import Path
from typing import Any


class JournaledFile:
    """What h5py needs of a file object, and `commit`.

    Attributes:
        state: What was given to the last commit under this `key`; None if the file starts empty.
        abandoned: Once set, nothing more is written.
    """

    def __init__(self, raw: io.FileIO, journal: Path, key: str) -> None:
        self._raw, self._journal, self._key = raw, journal, key
        self._position = 0
        self.abandoned = False
        try:
            last = json.loads(journal.read_bytes())
            whole = last["key"] == key and last["size"] <= os.fstat(raw.fileno()).st_size
            changes = [(at, bytes.fromhex(text)) for at, text in last["changes"]]
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            whole = False
        if not whole:
            journal.unlink(missing_ok=True)
        self.state: Any = last["state"] if whole else None
        self._size: int = last["size"] if whole else 0
        self._changes: list[tuple[int, bytes]] = changes if whole else []
        self._settle()

    def commit(self, state: Any) -> None:
        """Make the file as it is now, and `state` with it, what a later writer finds."""
        self._raw.truncate(max(self._size, self._committed))
        os.fsync(self._raw.fileno())
        changes = [(at, data.hex()) for at, data in self._changes]
        entry = {"key": self._key, "size": self._size, "changes": changes, "state": state}
        draft = self._journal.with_suffix(".new")
        with draft.open("w", encoding="ascii") as file:
            file.write(json.dumps(entry))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._journal)
        self.state = state
        self._settle()

    def _settle(self) -> None:
        for at, data in self._changes:
            self._put(at, memoryview(data))
        self._raw.truncate(self._size)
        self._changes, self._committed = [], self._size

    def _put(self, at: int, data: memoryview) -> None:
        self._raw.seek(at)
        while data:
            data = data[self._raw.write(data) :]

    def write(self, buffer: Any) -> int:
        data, at = memoryview(buffer).cast("B"), self._position
        held = max(0, min(self._committed - at, len(data)))
        if not self.abandoned:
            if held:
                self._changes.append((at, bytes(data[:held])))
            self._put(at + held, data[held:])
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._raw.seek(start)
        rest = view
        while rest and (count := self._raw.readinto(rest)):
            rest = rest[count:]
        rest[:] = bytes(len(rest))
        for at, data in self._changes:
            first, stop = max(at, start), min(at + len(data), start + len(view))
            if first < stop:
                view[first - start : stop - start] = data[first - at : stop - at]
        self._position += len(view)
        return len(view)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def truncate(self, size: int) -> int:
        self._size = size
        return size

    def flush(self) -> None:
        """Nothing is due before a commit."""
