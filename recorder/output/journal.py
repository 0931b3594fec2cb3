"""Files that grow while recording, and are whole after every row or frame."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path


class Journal:
    """A new, unbuffered file: what has been written outlives a killed process."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._whole_bytes = 0
        self._is_abandoned = False

    def write(self, data: bytes) -> int:
        rest = memoryview(data)
        while rest and not self._is_abandoned:
            rest = rest[self._file.write(rest) :]
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def commit(self) -> None:
        """What has been written so far is whole."""
        self._whole_bytes = self._file.tell()

    def abandon(self) -> None:
        """Cut off all since the last commit, and ignore further writes."""
        self._is_abandoned = True
        with contextlib.suppress(OSError):
            self._file.truncate(self._whole_bytes)

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())


class CsvJournal(Journal):
    def __init__(self, path: Path, header: str) -> None:
        super().__init__(path)
        self.rows = -1
        self.append([header])

    def append(self, rows: Iterable[str]) -> None:
        """All of the rows, or none."""
        lines = [f"{row}\n" for row in rows]
        try:
            self.write("".join(lines).encode())
        except OSError:
            self.abandon()
            raise
        self.commit()
        self.rows += len(lines)
