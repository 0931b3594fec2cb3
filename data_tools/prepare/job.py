"""One recording, from its entry to a part file that is named by all that it was made from."""

import contextlib
import dataclasses
import hashlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import rppg_jax
from data_tools.folders import visible
from data_tools.prepare.convert import Settings, Tick, convert
from data_tools.reader import Entry, Frames, Take
from data_tools.readers import load_reader
from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.errors import InputError
from rppg_jax.user_code import code_file, explained, is_user_code

_ENTRY_ONLY = {"subject", "split", "fold"}  # Splits are made before any recording is read.


@dataclass(frozen=True)
class Outcome:
    """A recording's digest if it is ready; else the cause, or a fault that must stop the run."""

    digest: str | None = None
    reused: bool = False
    notices: tuple[str, ...] = ()
    cause: str | None = None
    fatal: InputError | None = None


def part_path(folder: Path, digest: str) -> Path:
    return folder / f"{digest}.h5"


@dataclass(frozen=True)
class Job:
    """What all recordings of one run share.

    Attributes:
        root: The folder that `source_path` is relative to.
        folder: Where the parts go.
        stored: The digests of the recordings in the file that is to be replaced.
    """

    layout: str
    root: Path
    settings: Settings
    folder: Path
    stored: frozenset[str] = frozenset()

    def __call__(self, entry: Entry, tick: Tick) -> Outcome:
        try:
            # A user's reader may print.
            with contextlib.redirect_stdout(sys.stderr), explained(self.layout):
                return self._prepare(entry, tick)
        except InputError as error:
            if Path(error.source).parent == self.folder:  # A full disk is no recording's fault.
                return Outcome(fatal=error)
            cause = error.cause if error.source == entry.name else str(error)
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except Exception as error:  # Damage takes more forms than can be foreseen.
            cause = f"cannot be read ({type(error).__name__}: {error})"
        return Outcome(cause=self._shortened(cause))

    @property
    def _reader_file(self) -> Path | None:
        return code_file(self.layout) if is_user_code(self.layout) else None

    def _prepare(self, entry: Entry, tick: Tick) -> Outcome:
        take = load_reader(self.layout).read(entry)
        if not isinstance(take, Take):
            raise InputError(entry.name, f"the reader gave {type(take).__name__}, not a Take")
        if misplaced := _ENTRY_ONLY & take.attributes.keys():
            raise InputError(entry.name, f"the reader must give '{min(misplaced)}' in the Entry")
        attributes = self._attributes(entry, take)
        digest = self._digest(entry, take, attributes)
        part = part_path(self.folder, digest)
        if digest in self.stored or _is_whole(part):
            return Outcome(digest, reused=True)
        with create_dataset(part, {}, True, compress=self.settings.compress) as dataset:
            convert(dataset, entry.name, take, attributes, self.settings, tick)
        with open_dataset(part) as written:
            notices = written.all_recordings[0].notices
        return Outcome(digest, notices=tuple(map(self._shortened, notices)))

    def _attributes(self, entry: Entry, take: Take) -> dict[str, Any]:
        source = take.video.source
        path = Path(source if isinstance(source, str | Path) else entry.path).absolute()
        inside = path.is_relative_to(self.root)
        return {
            **entry.attributes,
            **take.attributes,
            "subject": entry.subject,
            "source_path": (path.relative_to(self.root) if inside else path).as_posix(),
        }

    def _digest(self, entry: Entry, take: Take, attributes: dict[str, Any]) -> str:
        """Of what the reader gave, so it need not say which files it read the labels from."""
        settings = dataclasses.astuple(self.settings)
        parts: list[Any] = [rppg_jax.__version__, settings, entry.name, attributes, take.notices]
        if take.reference:
            parts += [_bytes(take.reference.times_s), _bytes(take.reference.values)]
        for frames in filter(None, (take.video, take.nir)):
            parts += [frames.fps, frames.duration_s, _bytes(frames.times_s)]
            parts += sorted(self._stamps(entry, frames))
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part if isinstance(part, bytes) else ascii(part).encode())
        return digest.hexdigest()[:32]

    def _stamps(self, entry: Entry, frames: Frames) -> Iterator[tuple[str, int, int]]:
        """The name, size and time of each file that the frames may come from."""
        if isinstance(frames.source, str | Path):
            paths = [Path(frames.source)]
        else:
            paths = [Path(entry.path), *filter(None, [self._reader_file])]
        for path in paths:
            for file in visible(path) if path.is_dir() else [path]:
                with contextlib.suppress(OSError):  # Its absence is reported when it is opened.
                    status = file.stat()
                    yield file.name, status.st_size, status.st_mtime_ns

    def _shortened(self, message: str) -> str:
        """On one line, with paths as seen from the root."""
        prefix = f"{self.root}{os.sep}" if self.root.name else "\0"
        return " ".join(message.replace(prefix, "").splitlines())


def _bytes(values: Any) -> bytes:
    return np.asarray(values, np.float64).tobytes()


def _is_whole(part: Path) -> bool:
    try:
        with open_dataset(part) as dataset:
            return len(dataset.all_recordings) == 1
    except InputError:
        return False
