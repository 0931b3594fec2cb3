"""What the three kinds of file share: version marks, checked arrays, names and attributes."""

import errno
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, get_args
from urllib.parse import unquote

import h5py
import numpy as np

import rppg_jax
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_file

Kind = Literal["dataset", "tape", "result"]

FORMAT_PREFIX = "rppg-jax/"
FORMAT_VERSION = 1
# Of tapes without labels alone: a release that knows nothing of them would train on their zeros.
UNLABELLED_VERSION = 2
MAX_SIDE_PX = 4096
MAX_ROWS = 20_000_000  # Frames of a recording (over 90 hours at 60 fps), or clips of a tape.
MAX_ROW_BYTES = 2 << 30  # One clip.

_MADE_BY: dict[Kind, str] = {
    "dataset": "`rppg prepare` or `rppg simulate`",
    "tape": "`rppg tape`",
    "result": "`rppg evaluate`",
}
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # The last is Linux's ENOTSUPP.
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
# h5py raises any of these on a damaged file.
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError)


@contextmanager
def create_file(
    path: str | Path, kind: Kind, made_by: Mapping[str, Any], overwrite: bool
) -> Iterator[h5py.File]:
    """A new file marked with its kind and version, which appears if the block succeeds."""
    with atomic_output(path, overwrite) as partial, explaining_writes(path):
        name, mode = os.fsencode(partial), h5py.h5f.ACC_TRUNC
        with h5py.File(h5py.h5f.create(name, mode, _creation(), _unbuffered())) as file:
            mark(file, kind, made_by, FORMAT_VERSION)
            yield file


def mark(file: h5py.File, kind: Kind, made_by: Mapping[str, Any], version: int) -> None:
    file.attrs["format"] = FORMAT_PREFIX + kind
    file.attrs["format_version"] = version
    write_json(file, "made_by", {"rppg_jax": rppg_jax.__version__, **made_by})


def open_stream(stream: object, create: bool) -> h5py.File:
    """A file to write, kept in a Python file object."""
    access, name = _unbuffered(), b"stream"
    access.set_fileobj_driver(h5py.h5fd.fileobj_driver, stream)
    if create:
        return h5py.File(h5py.h5f.create(name, h5py.h5f.ACC_TRUNC, _creation(), access))
    return h5py.File(h5py.h5f.open(name, h5py.h5f.ACC_RDWR, access))


@contextmanager
def explaining_writes(path: str | Path) -> Iterator[None]:
    """Turn a full disk into one line."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        stated = re.search(r"errno = (\d+)", str(error))
        code = int(stated[1]) if stated else getattr(error, "errno", None)
        if not stated and code not in _NO_ROOM:
            raise
        cause = f"cannot be written: {os.strerror(code or 0)}; free disk space, or write elsewhere"
        raise InputError(path, cause) from None


def _unbuffered() -> "h5py.h5p.PropFAID":
    """Access by which a full disk fails the write itself.

    With HDF5's buffers it fails as an array is closed, and that crashes the process.
    """
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_cache(0, 1, 0, 0.0)
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, True)  # Nobody else knows its name yet.
    return access


def _creation() -> "h5py.h5p.PropFCID":
    """Members keep their order, and no clock time makes equal files differ."""
    creation = h5py.h5p.create(h5py.h5p.FILE_CREATE)
    creation.set_link_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)
    creation.set_obj_track_times(False)
    return creation


def open_unchecked(path: Path, mode: str = "r") -> h5py.File:
    """With a lock, unless the file system has none, as on many clusters."""
    try:
        return h5py.File(path, mode)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    return h5py.File(path, mode, locking=False)


@contextmanager
def open_file(path: str | Path, kind: Kind | None = None) -> Iterator[h5py.File]:
    """An open file of ours or of PhysBench's, once it is known to be of the wanted kind."""
    path = require_file(path)
    if not h5py.is_hdf5(path):
        hint = f"make one with {_MADE_BY[kind]}" if kind else "name a dataset, tape or result file"
        raise InputError(path, f"is not an HDF5 file; {hint}")
    try:
        file = open_unchecked(path)
    except BlockingIOError:
        raise InputError(path, "another program is writing it; close that first") from None
    except OSError as error:
        state = "is truncated" if "truncated" in str(error) else f"cannot be opened ({error})"
        raise InputError(path, f"{state}; copy or make it again") from None
    with file:
        found = kind_of(file)
        if kind and found != kind:
            raise InputError(
                path, f"is a {found} file, not a {kind} file; make one with {_MADE_BY[kind]}"
            )
        yield file


def kind_of(file: h5py.File) -> Kind:
    """By our mark; PhysBench's files carry none, and are told by their arrays."""
    marks = read_attributes(file)
    if is_ours(file):
        kind, version = marks["format"].removeprefix(FORMAT_PREFIX), marks.get("format_version")
        if not isinstance(version, int) or version < 1:
            raise refusal(file, f"has no valid format_version (found {version!r}); make it again")
        unlabelled = kind == "tape" and marks.get("labelled") is False
        newest = UNLABELLED_VERSION if unlabelled else FORMAT_VERSION
        if version > newest or kind not in get_args(Kind):
            raise refusal(
                file,
                f"is a {kind} file of format version {version}, newer than this release reads "
                f"(version {newest}); upgrade rppg-jax",
            )
        return kind
    with reading(file):
        if "vid" in list(file):
            return "tape"
        for _, group in groups(file):
            if "predict" in list(group):
                return "result"
            if "video" in list(group):
                return "dataset"
    raise refusal(file, "is an HDF5 file, but not a dataset, tape or result file")


def is_ours(node: h5py.HLObject) -> bool:
    with reading(node):
        return str(node.file.attrs.get("format")).startswith(FORMAT_PREFIX)


def refusal(node: h5py.HLObject, cause: str) -> InputError:
    """An error that names the file, and the place in it."""
    place = unquote(node.name.lstrip("/"))
    return InputError(node.file.filename, f"'{place}' {cause}" if place else cause)


@contextmanager
def reading(node: h5py.HLObject) -> Iterator[None]:
    """Turn h5py's complaints about damage into one line."""
    try:
        yield
    except _DAMAGE as error:
        raise refusal(node, f"is damaged ({error}); copy or make the file again") from None


def _member(group: h5py.Group, key: str) -> h5py.HLObject | None:
    with reading(group):
        links, name = group.id.links, key if isinstance(key, bytes) else key.encode()
        if not links.exists(name):
            return None
        # A soft link may lead through an external one, so neither is followed.
        if (link := links.get_info(name).type) != h5py.h5l.TYPE_HARD:
            kind = "a soft" if link == h5py.h5l.TYPE_SOFT else "an external"
            raise refusal(
                group, f"has {kind} link '{key}', which is not followed; copy the data in"
            )
        member = group[key]
        getattr(member, "dtype", None)  # Decoded on first use, which fails if it is damaged.
        return member


def groups(file: h5py.File) -> Iterator[tuple[str, h5py.Group]]:
    """Each recording's name and group."""
    escaped = is_ours(file)
    with reading(file):
        keys = list(file)
    for key in keys:
        if isinstance(member := _member(file, key), h5py.Group):
            yield unquote(key) if escaped else key, member


def new_group_key(file: h5py.File, name: str) -> str:
    """A new recording's name as HDF5 can hold it: there a slash would start a subgroup."""
    if not name:
        raise ValueError("a recording needs a name")
    key = re.sub(r"[%/]|^\.\Z", lambda match: f"%{ord(match[0]):02X}", storable_text(name))
    if key in file:
        raise InputError(name, "two recordings have this name; give each its own")
    return key


def optional_array(
    group: h5py.Group, key: str, shape: tuple[int | None, ...] | None = None, kinds: str = "biuf"
) -> h5py.Dataset | None:
    """The array, unread, once it is known to lie in this file and to fit `shape` (None: any)."""
    found = _member(group, key)
    if found is None:
        return None
    if not isinstance(found, h5py.Dataset) or not found.shape or found.dtype.kind not in kinds:
        raise refusal(found, "is not an array of the right type; make the file again")
    if found.is_virtual or found.external:
        raise refusal(found, "keeps its data in external files, which are not followed; copy it in")
    if shape and (
        found.ndim != len(shape)
        or any(want not in (None, have) for want, have in zip(shape, found.shape, strict=True))
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise refusal(found, f"has shape {found.shape}, not ({wanted}); make the file again")
    if found.shape[0] > MAX_ROWS:
        raise refusal(found, f"has {found.shape[0]:,} rows, over the limit of {MAX_ROWS:,}")
    if math.prod(found.shape[1:]) * found.dtype.itemsize > MAX_ROW_BYTES:
        raise refusal(found, f"has rows of {found.shape[1:]}, over the limit of 2 GiB each")
    return found


def array(
    group: h5py.Group, key: str, shape: tuple[int | None, ...] | None = None, kinds: str = "biuf"
) -> h5py.Dataset:
    """`optional_array`, refusing a file without it."""
    found = optional_array(group, key, shape, kinds)
    if found is None:
        raise refusal(group, f"has no array '{key}'; make the file again")
    return found


def arrays_by_row(group: h5py.Group, rows: int) -> dict[str, h5py.Dataset]:
    """Every array of numbers that has so many rows, unread. Links are not followed."""
    with reading(group):
        own = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
        found = {key: each for key in own if isinstance(each := group[key], h5py.Dataset)}
    return {
        key: array(group, key)
        for key, each in found.items()
        if each.size and each.shape[:1] == (rows,) and each.dtype.kind in "biuf"
    }


def require_pixels(frames: h5py.Dataset, height: int, width: int) -> None:
    if frames.dtype != np.uint8 and frames.dtype.kind != "f":
        raise refusal(frames, f"holds {frames.dtype}; pixels must be uint8, or float in 0..1")
    if min(height, width) < 1 or max(height, width) > MAX_SIDE_PX:
        raise refusal(
            frames, f"has frames of {width}x{height}; the limit is 1 to {MAX_SIDE_PX} px a side"
        )


def read(values: h5py.Dataset, rows: slice | int = slice(None)) -> np.ndarray:
    with reading(values):
        return values[rows]


def storable_text(text: str) -> str:
    """HDF5 text holds neither NUL nor the stray bytes of a file name that is not UTF-8."""
    return text.replace("\0", "\\0").encode("utf-8", "backslashreplace").decode()


def write_attributes(node: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    """Numbers, booleans, text, and lists of one of these. None is left out."""
    for key, value in attributes.items():
        if value is None:
            continue
        values = np.asarray(value)
        if values.dtype.kind not in "biuf":
            texts = [storable_text(str(_plain(item))) for item in np.asarray(value, object).flat]
            values = np.array(texts, h5py.string_dtype()).reshape(values.shape)
        node.attrs[storable_text(key)] = values


def read_attributes(node: h5py.HLObject) -> dict[str, Any]:
    with reading(node):
        return {key: _plain(value) for key, value in node.attrs.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, str):
        return storable_text(value)
    return value if isinstance(value, int | float) else str(value)


def write_json(node: h5py.HLObject, key: str, value: Mapping | list) -> None:
    node.attrs[key] = json.dumps(value, default=_plain)


def read_json(node: h5py.HLObject, key: str, kind: type = dict) -> Any:
    """What `write_json` stored; empty if it is absent, as in PhysBench's files."""
    with reading(node):
        text = node.attrs[key] if key in node.attrs and is_ours(node) else None
    try:
        value = kind() if text is None else json.loads(text)
    except (TypeError, ValueError):
        value = None
    if not isinstance(value, kind):
        raise refusal(node, f"has a damaged attribute '{key}'; make the file again")
    return value


def read_times(group: h5py.Group) -> tuple[np.ndarray, np.ndarray]:
    """A recording's strictly rising times, and which of its stored rows those are.

    Files made by PhysBench can repeat a time; the first frame to bear it is kept.
    """
    stored = array(group, "timestamp", (None,))
    times_s = read(stored).astype(np.float64)
    kept = times_s > np.r_[-np.inf, np.maximum.accumulate(times_s)][:-1]
    if not np.isfinite(times_s).all() or 2 * kept.sum() < len(kept):
        raise refusal(
            stored, "does not contain increasing timestamps in seconds; make the file again"
        )
    return times_s[kept], kept


def read_wave(values: h5py.Dataset, kept: np.ndarray) -> np.ndarray:
    """The kept rows of a waveform, with NaN for whatever is not finite."""
    wave = read(values)[kept].astype(np.float64)
    return np.where(np.isfinite(wave), wave, np.nan)
