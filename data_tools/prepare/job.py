"""One recording, from its entry to a part file that is named by all that it was made from."""

import contextlib
import hashlib
import inspect
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import rppg_jax
from data_tools.folders import visible
from data_tools.prepare.convert import Settings, Tick, convert, with_rate
from data_tools.reader import Entry, Frames, Reader, Take
from data_tools.readers import load_reader
from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.user_code import code_file, explained, is_user_code
from rppg_jax.video.decode import Video

_ENTRY_ONLY = {"subject", "split", "fold"}  # Splits are made before any recording is read.


@dataclass(frozen=True)
class Outcome:
    """A recording's digest if it is ready; else the cause, or a fault that must stop the run."""

    digest: str | None = None
    reused: bool = False
    notices: tuple[str, ...] = ()
    cause: str | None = None
    fatal: InputError | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)


def part_path(folder: Path, digest: str) -> Path:
    return folder / f"{digest}.h5"


@dataclass(frozen=True)
class Job:
    """What all recordings of one run share.

    Attributes:
        root: The folder that `source_path` is relative to.
        folder: Where the parts go.
        stored: The digests of the recordings in the file that is to be replaced.
        reader: One that was given as an object; `layout` then only names it.
    """

    layout: str
    root: Path
    settings: Settings
    folder: Path
    stored: frozenset[str] = frozenset()
    reader: Reader | None = None

    def __call__(self, entry: Entry, tick: Tick) -> Outcome:
        return self._guarded(entry, lambda: self._prepare(entry, tick))

    def inspect(self, entry: Entry) -> Outcome:
        """Its attributes, or why it cannot be prepared, from its labels and its video's header."""
        return self._guarded(entry, lambda: self._inspect(entry))

    def _guarded(self, entry: Entry, work: Callable[[], Outcome]) -> Outcome:
        try:
            # A user's reader may print.
            with contextlib.redirect_stdout(sys.stderr), explained(self.layout):
                return work()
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
        if self.reader:
            with contextlib.suppress(TypeError):
                return Path(inspect.getfile(self.reader.read))
        return code_file(self.layout) if is_user_code(self.layout) else None

    def _inspect(self, entry: Entry) -> Outcome:
        take = self._read(entry)
        source, times_s = take.video.source, take.video.times_s
        frames = None if times_s is None else np.size(times_s)
        if isinstance(source, str | Path):
            frames = Video(source, fps=1, notify=lambda _: None).facts.declared_frames or frames
        known = {"frames": frames, "has_nir": bool(take.nir), "labelled": bool(take.reference)}
        return Outcome(attributes=_plain(self._attributes(entry, take) | known))

    def _read(self, entry: Entry) -> Take:
        take = (self.reader or load_reader(self.layout)).read(entry)
        if not isinstance(take, Take):
            raise InputError(entry.name, f"the reader gave {type(take).__name__}, not a Take")
        if misplaced := _ENTRY_ONLY & take.attributes.keys():
            raise InputError(entry.name, f"the reader must give '{min(misplaced)}' in the Entry")
        return with_rate(take, self.settings.fps)

    def _prepare(self, entry: Entry, tick: Tick) -> Outcome:
        take = self._read(entry)
        attributes = self._attributes(entry, take)
        plain = _plain(attributes)
        digest = self._digest(entry, take, attributes)
        part = part_path(self.folder, digest)
        if digest in self.stored or _is_whole(part):
            return Outcome(digest, reused=True, attributes=plain)
        with create_dataset(part, {}, True, compress=self.settings.compress) as dataset:
            convert(dataset, entry.name, take, attributes, self.settings, tick)
        with open_dataset(part) as written:
            notices = written.all_recordings[0].notices
        return Outcome(digest, notices=tuple(map(self._shortened, notices)), attributes=plain)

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
        settings = (self.settings.size_px, self.settings.detector, self.settings.compress)
        parts: list[Any] = [rppg_jax.__version__, settings, entry.name, attributes, take.notices]
        framing = (self.settings.crop, self.settings.margin, self.settings.face)
        if framing != ("face", None, None):  # So that files made without these are still reused.
            parts.append(framing)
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
            if self.reader and not (self._reader_file and self._reader_file.is_file()):
                yield uuid.uuid4().hex, 0, 0  # Typed into a notebook: no file shows a change.
        for path in paths:
            for file in visible(path) if path.is_dir() else [path]:
                with contextlib.suppress(OSError):  # Its absence is reported when it is opened.
                    status = file.stat()
                    yield file.name, status.st_size, status.st_mtime_ns

    def _shortened(self, message: str) -> str:
        """On one line, with paths as seen from the root."""
        prefix = f"{self.root}{os.sep}" if self.root.name else "\0"
        return " ".join(message.replace(prefix, "").splitlines())


def _plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are sure to pass from a worker."""
    return {
        key: value for key, value in attributes.items() if type(value) in (str, int, float, bool)
    }


def _bytes(values: Any) -> bytes:
    return np.asarray(values, np.float64).tobytes()


def _is_whole(part: Path) -> bool:
    try:
        with open_dataset(part) as dataset:
            return len(dataset.all_recordings) == 1
    except InputError:
        return False
