"""The work folder beside the output, and the merging of its parts into one file."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from data_tools.prepare.job import part_path
from rppg_jax.data import hdf5
from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.utils.console import progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.locks import exclusive

SHARD_NOTE = r"shard-(\d+)-of-(\d+)"
_DIGESTS_KEY = "source_digests"
_MERGED = "merged.h5"
_PART = r"[0-9a-f]{32}\.h5"
_UNFINISHED = r"\.([0-9a-f]{32}|merged)\.\d+\.partial\.h5|merged\.h5"
_ROOM_MARGIN = 1.05


@dataclass(frozen=True)
class Contents:
    """What the dataset file is to hold.

    Attributes:
        recordings: Each one's name, digest, and the attributes that its part lacks, in order.
            None removes one.
    """

    recordings: Sequence[tuple[str, str, Mapping[str, Any]]]
    skipped: Mapping[str, str]
    made_by: Mapping[str, Any]
    cohort: str | None


def parts_folder(out: Path) -> Path:
    """Where the parts of `out` go; made if need be."""
    folder = out.absolute().with_name(f"{out.name}.parts")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextlib.contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """The folder for the parts of `out`, held by this run alone. They stay if the run fails."""
    folder = parts_folder(out)
    held, ours = InputError(out, "another `rppg prepare` is writing it; wait for that one"), False
    try:
        with exclusive(folder / "lock", held):
            ours = True
            _remove(folder, _UNFINISHED)
            try:
                yield folder
                _remove(folder, rf"\.?{SHARD_NOTE}\..*|{_PART}")
            finally:
                _remove(folder, _UNFINISHED)
    finally:
        with contextlib.suppress(OSError):
            if ours and [path.name for path in folder.iterdir()] == ["lock"]:
                (folder / "lock").unlink()
            folder.rmdir()


def stored_digests(out: Path) -> dict[str, str]:
    """For each digest, the recording of an earlier output that was made from it."""
    try:
        with hdf5.open_file(out, "dataset") as file:
            digests = hdf5.read_json(file, _DIGESTS_KEY)
        with open_dataset(out) as dataset:
            names = {recording.name for recording in dataset.all_recordings}
    except InputError:
        return {}
    return {digest: name for digest, name in digests.items() if name in names}


def holds(out: Path, contents: Contents, stored: Mapping[str, str]) -> bool:
    """Whether an earlier output is already what a merge would write."""
    if not stored or stored.keys() != {digest for _, digest, _ in contents.recordings}:
        return False
    with open_dataset(out) as dataset:
        attributes = {recording.name: recording.attributes for recording in dataset.all_recordings}
        return (
            contents.made_by.items() <= dataset.made_by.items()
            and (dataset.skipped, dataset.cohort) == (contents.skipped, contents.cohort)
            and len(attributes) == len(stored)
            and all(
                attributes[stored[digest]].get(key) == value
                for _, digest, added in contents.recordings
                for key, value in added.items()
            )
        )


def merge(folder: Path, contents: Contents, earlier: Path, stored: Mapping[str, str]) -> Path:
    """The finished file, still in the work folder.

    Parts are kept to the end, so that a kill loses nothing. Only where the disk has no room for
    that is each one deleted as soon as it is copied.
    """
    wanted = [part_path(folder, digest) for _, digest, _ in contents.recordings]
    _remove(folder, _PART, keep=frozenset(wanted))
    needed = sum(path.stat().st_size for path in wanted if path.exists())
    needed += earlier.stat().st_size if stored else 0
    if shutil.disk_usage(folder).free > _ROOM_MARGIN * needed:
        try:
            return _copy_all(folder, contents, earlier, stored, keep_parts=True)
        except InputError as error:  # A quota does not show in the free space.
            if error.source != str(folder / _MERGED):
                raise
    return _copy_all(folder, contents, earlier, stored, keep_parts=False)


def _copy_all(
    folder: Path, contents: Contents, earlier: Path, stored: Mapping[str, str], keep_parts: bool
) -> Path:
    merged = folder / _MERGED
    with contextlib.ExitStack() as stack:
        old = stack.enter_context(open_dataset(earlier)).all_recordings if stored else []
        by_name = {recording.name: recording for recording in old}
        dataset = stack.enter_context(
            create_dataset(merged, contents.made_by, cohort=contents.cohort)
        )
        for _, digest, added in progress(contents.recordings, label="merging", unit="recording"):
            if digest in stored:
                dataset.copy(by_name[stored[digest]], attributes=added)
                continue
            with open_dataset(part_path(folder, digest)) as part:
                dataset.copy(part.all_recordings[0], attributes=added)
            if not keep_parts:
                part_path(folder, digest).unlink()
        for name, cause in contents.skipped.items():
            dataset.skip(name, cause)
    names = {digest: hdf5.storable_text(name) for name, digest, _ in contents.recordings}
    with hdf5.open_unchecked(merged, "r+") as file:
        hdf5.write_json(file, _DIGESTS_KEY, names)
    with merged.open("rb+") as written:
        os.fsync(written.fileno())
    return merged


def _remove(folder: Path, pattern: str, keep: frozenset[Path] = frozenset()) -> None:
    for path in list(folder.iterdir()):
        if re.fullmatch(pattern, path.name) and path not in keep:
            path.unlink(missing_ok=True)
