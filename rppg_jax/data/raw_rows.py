"""Reading the rows of HDF5 arrays straight from the file: h5py holds one lock for all threads."""

import io
import os

import h5py
import numpy as np

from rppg_jax.data import hdf5

# What lies between two rows is read into this and never looked at, so threads may share it.
_SKIPPED = memoryview(bytearray(1 << 14))


def row_offsets(array: h5py.Dataset) -> np.ndarray | None:
    """Where in the file each row begins, if each lies there in one unfiltered piece."""
    if array.id.get_create_plist().get_nfilters() or array.file.userblock_size:
        return None
    if array.chunks is None:
        start = array.id.get_offset()
        return start and start + np.arange(len(array)) * (array.nbytes // len(array))
    # h5py lacks `chunk_iter` where it was built on an old HDF5.
    if array.chunks != (1, *array.shape[1:]) or not hasattr(array.id, "chunk_iter"):
        return None
    offsets = np.full(len(array), -1)

    def note(chunk: "h5py.h5d.StoreInfo") -> None:
        offsets[chunk.chunk_offset[0]] = chunk.byte_offset

    with hdf5.reading(array):
        array.id.chunk_iter(note)
    return offsets if offsets.min() >= 0 else None


def as_byte_rows(array: np.ndarray) -> list[memoryview]:
    """The memory of each row of a contiguous array."""
    whole, size = array.reshape(-1).view(np.uint8).data, array.nbytes // len(array)
    return [whole[start : start + size] for start in range(0, array.nbytes, size)]


def read_pair(
    file: io.FileIO, first: memoryview, first_at: int, second: memoryview, second_at: int
) -> bool:
    """Fill two rows from their offsets, and say whether the file held enough.

    Neighbours take one system call: after each, a thread must wait for the interpreter's lock.
    """
    gap = second_at - first_at - len(first)
    if hasattr(os, "preadv") and 0 <= gap <= len(_SKIPPED):
        count = os.preadv(file.fileno(), [first, _SKIPPED[:gap], second], first_at)
        if count == len(first) + gap + len(second):
            return True
    return _read_row(file, first, first_at) and _read_row(file, second, second_at)


def _read_row(file: io.FileIO, row: memoryview, offset: int) -> bool:
    file.seek(offset)
    while row and (count := file.readinto(row)):  # A network mount may give part of it.
        row = row[count:]
    return not row
