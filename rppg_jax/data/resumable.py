"""Writing an HDF5 file in steps, so that a killed run resumes from the last one it finished.

HDF5 changes its tables in place, so a killed writer may leave a file that nothing can open. Here
changes to committed bytes wait in memory until the step ends, and are first written to a journal.
New bytes, which are nearly all, go straight to the end of the file.
"""

import contextlib
import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from rppg_jax.data import hdf5
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_new
from rppg_jax.utils.fingerprint import package_digest
from rppg_jax.utils.locks import exclusive

# Plain values that the steps hand on to each other, and that outlive a kill.
Notes = dict[str, Any]
Step = Callable[[h5py.File, Notes], None]


class Job(NamedTuple):
    """A file to write.

    Attributes:
        made_by: Kept in the file; `command` labels the progress bar.
        inputs: All else that decides its content. Work on other inputs is not taken up.
        steps: One for each `unit`, in order.
        finish: The step after those.
    """

    kind: hdf5.Kind
    made_by: Mapping[str, Any]
    inputs: object
    unit: str
    steps: Sequence[Step]
    finish: Step
    version: int = hdf5.FORMAT_VERSION


def write_resumably(path: str | Path, job: Job, overwrite: bool) -> Notes:
    """Write a file, which appears when it is whole. Until then it lies in a hidden folder.

    The file is closed after every step, so a resumed run gives the same bytes as an unbroken one.
    """
    path = require_new(path, overwrite)
    folder = path.with_name(f".{path.name}.partial")
    folder.mkdir(parents=True, exist_ok=True)
    partial, journal = folder / "file", folder / "journal.json"
    busy = InputError(path, "another run is writing it; wait for that, or choose another name")
    notes = None
    try:
        with exclusive(folder / "lock", busy), hdf5.explaining_writes(path):
            notes = _run(path, partial, journal, job)
            partial.replace(require_new(path, overwrite))  # It may have appeared meanwhile.
    except BaseException as error:
        # Bad input would fail again, and a full disk needs its room back. A whole file can wait.
        hopeless = isinstance(error, InputError) and notes is None
        if error is not busy and (hopeless or not journal.exists()):
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)
    return notes


def _run(path: Path, partial: Path, journal: Path, job: Job) -> Notes:
    settings = repr((job.made_by, job.inputs, package_digest(), h5py.version.hdf5_version))
    key = hashlib.sha256(settings.encode("utf-8", "backslashreplace")).hexdigest()
    begun, steps = journal.exists(), [*job.steps, job.finish]
    partial.touch()
    with partial.open("r+b", buffering=0) as raw:
        stream = JournaledFile(raw, journal, key)
        done, notes = stream.state or (0, {})
        total = len(job.steps)
        if done:
            notice(f"{path}: resuming after {min(done, total)} of {total} {job.unit}s")
        elif begun:
            notice(f"{path}: starting again: the unfinished file had other settings, data or code")
        with progress(label=job.made_by["command"], unit=job.unit, total=total, done=done) as bar:
            for number in range(done, len(steps)):
                _take(steps[number], stream, notes, job, first=not number)
                stream.commit((number + 1, notes))
                bar.update(number < total)
        os.fsync(raw.fileno())
    return notes


def _take(step: Step, stream: "JournaledFile", notes: Notes, job: Job, first: bool) -> None:
    file = hdf5.open_stream(stream, create=first)
    try:
        if first:
            hdf5.mark(file, job.kind, job.made_by, job.version)
        step(file, notes)
        file.close()
    except BaseException:
        stream.abandoned = True
        with contextlib.suppress(Exception):
            file.close()
        raise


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
