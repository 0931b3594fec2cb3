"""Writing an HDF5 file in steps, so that a killed run resumes from the last one it finished."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from rppg_jax.data import hdf5
from rppg_jax.data.journal import JournaledFile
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
    discard = False
    try:
        with exclusive(folder / "lock", busy), hdf5.explaining_writes(path):
            notes = _run(path, partial, journal, job)
            try:
                require_new(path, overwrite)  # It may have appeared meanwhile.
            except InputError as error:
                raise _Unplaced(error.source, error.cause) from None
            partial.replace(path)
            discard = True
    except BaseException as error:
        # Bad input would fail again, and a full disk needs its room back.
        hopeless = isinstance(error, InputError) and not isinstance(error, _Unplaced)
        discard = error is not busy and (hopeless or not journal.exists())
        raise
    finally:
        if discard:
            shutil.rmtree(folder, ignore_errors=True)
    return notes


class _Unplaced(InputError):
    """The file is whole, and waits for its name to be free."""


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


def _take(step: Step, stream: JournaledFile, notes: Notes, job: Job, first: bool) -> None:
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
