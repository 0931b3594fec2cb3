"""Reading the rows of HDF5 arrays straight from the file: h5py holds one lock for all threads."""

import io
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.utils.errors import InputError

_DAMAGED = "is damaged or truncated; copy or make it again"
# What lies between two rows is read into this and never looked at, so threads may share it.
_SKIPPED = memoryview(bytearray(1 << 14))


def signature(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


@contextmanager
def open_unchanged(path: Path, expected: tuple[int, int]) -> Iterator[io.FileIO]:
    """The bare file, if it is still the one whose `signature` was taken."""
    with path.open("rb", buffering=0) as raw:
        if signature(os.fstat(raw.fileno())) != expected:
            raise InputError(path, "changed while it was being read; run again")
        yield raw


class Chunks(NamedTuple):
    """Where an array's pieces of `rows` whole rows lie, and their sizes if they are gzipped."""

    rows: int
    offsets: np.ndarray
    packed_sizes: np.ndarray | None = None


def find_chunks(array: h5py.Dataset) -> Chunks | None:
    """None unless every chunk holds whole rows, plain or gzipped."""
    layout = array.id.get_create_plist()
    filters = [layout.get_filter(at)[0] for at in range(layout.get_nfilters())]
    if filters not in ([], [h5py.h5z.FILTER_DEFLATE]) or array.file.userblock_size:
        return None
    if array.chunks is None:
        start = array.id.get_offset()
        return start and Chunks(len(array), np.array([start]))
    # h5py lacks `chunk_iter` where it was built on an old HDF5.
    if array.chunks[1:] != array.shape[1:] or not hasattr(array.id, "chunk_iter"):
        return None
    rows = array.chunks[0]
    places = np.full((2, -(-len(array) // rows)), -1)

    def note(chunk: "h5py.h5d.StoreInfo") -> None:
        if not chunk.filter_mask:  # HDF5 may leave a chunk unfiltered.
            places[:, chunk.chunk_offset[0] // rows] = chunk.byte_offset, chunk.size

    with hdf5.reading(array):
        array.id.chunk_iter(note)
    return Chunks(rows, places[0], places[1] if filters else None) if places.min() >= 0 else None


class StoredArray(NamedTuple):
    """An array in a file. With `chunks`, it can be read without h5py."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: Chunks | None

    @classmethod
    def of(cls, array: h5py.Dataset) -> "StoredArray":
        return cls(array.name, array.shape, array.dtype, find_chunks(array))

    @property
    def is_plain(self) -> bool:
        """Whether each row lies in the file in one uncompressed piece."""
        return self.chunks is not None and self.chunks.packed_sizes is None

    def row_offsets(self) -> np.ndarray:
        assert self.chunks and self.is_plain
        numbers, within = np.divmod(np.arange(self.shape[0]), self.chunks.rows)
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        return self.chunks.offsets[numbers] + within * row_bytes

    def read(self, raw: io.FileIO, start: int, stop: int) -> np.ndarray:
        if self.chunks is None:
            with hdf5.open_unchecked(Path(raw.name)) as file:
                return hdf5.read(file[self.name], slice(start, stop))
        rows = np.empty((stop - start, *self.shape[1:]), self.dtype)
        memory, size = rows.reshape(-1).view(np.uint8).data, rows[0].nbytes
        while memory:
            chunk, within = divmod(start, self.chunks.rows)
            part = memory[: (self.chunks.rows - within) * size]
            offset, skipped = int(self.chunks.offsets[chunk]), within * size
            if self.chunks.packed_sizes is None:
                _read_at(raw, part, offset + skipped)
            else:
                packed = memoryview(bytearray(int(self.chunks.packed_sizes[chunk])))
                _read_at(raw, packed, offset)
                try:
                    part[:] = memoryview(zlib.decompress(packed))[skipped : skipped + len(part)]
                except (zlib.error, ValueError):
                    raise InputError(raw.name, _DAMAGED) from None
            memory, start = memory[len(part) :], (chunk + 1) * self.chunks.rows
        return rows

    def take(self, raw: io.FileIO, rows: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return np.concatenate([self.read(raw, row, row + 1) for row in rows.tolist()])
        ordered, places = np.unique(rows, return_inverse=True)  # Neighbours share chunks.
        with hdf5.open_unchecked(Path(raw.name)) as file:
            array = file[self.name]
            return np.stack([hdf5.read(array, row) for row in ordered])[places]


def as_byte_rows(array: np.ndarray) -> list[memoryview]:
    """The memory of each row of a contiguous array."""
    whole, size = array.reshape(-1).view(np.uint8).data, array.nbytes // len(array)
    return [whole[start : start + size] for start in range(0, array.nbytes, size)]


def read_pair(
    file: io.FileIO, first: memoryview, first_at: int, second: memoryview, second_at: int
) -> None:
    """Fill two rows from their offsets.

    Neighbours take one system call: after each, a thread must wait for the interpreter's lock.
    """
    gap = second_at - first_at - len(first)
    if hasattr(os, "preadv") and 0 <= gap <= len(_SKIPPED):
        count = os.preadv(file.fileno(), [first, _SKIPPED[:gap], second], first_at)
        if count == len(first) + gap + len(second):
            return
    _read_at(file, first, first_at)
    _read_at(file, second, second_at)


def _read_at(file: io.FileIO, row: memoryview, offset: int) -> None:
    file.seek(offset)
    while row and (count := file.readinto(row)):  # A network mount may give part of it.
        row = row[count:]
    if row:
        raise InputError(file.name, _DAMAGED)
