"""SCAMPS: P000001.mat and on, in MATLAB's HDF5 format, and the authors' split."""

import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from data_tools.folders import fits, nearest, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from data_tools.readers.hdf5_source import open_source
from rppg_jax.data import hdf5
from rppg_jax.tables import read_table
from rppg_jax.utils.errors import InputError

FPS = 30.0
SPLIT_FILE = "ScampsTrainTestSplit.csv"
_SPLITS = ("train", "val", "test")
_SLAB_BYTES, _MAX_SLAB_BYTES = 32 << 20, 1 << 30


def find(root: Path) -> Iterator[Entry]:
    paths, split_file = [], None
    for folder in walk(root):
        split_file = split_file or next(iter(folder.matching(re.escape(SPLIT_FILE))), None)
        if not fits(r"scamps_waveforms.*", folder.path.name):  # The same names, without video.
            paths += folder.matching(r"P\d{6}\.mat")
    split_file = split_file or nearest(root, SPLIT_FILE)
    splits = _splits(split_file) if paths and split_file else {}
    for path in paths:
        attributes = {"simulated": True, "split": splits.get(int(path.stem[1:]))}
        yield Entry(path.stem, path.stem, path, attributes)


def read(entry: Entry) -> Take:
    with open_source(entry.path) as file:
        wave = hdf5.read(hdf5.array(file, "d_ppg"))
    return Take(Frames(_frames(entry.path), fps=FPS), Reference.at_rate(wave, FPS))


def _frames(path: Path) -> Iterator[np.ndarray]:
    with open_source(path) as file:
        key = "Xsub" if "Xsub" in list(file) and "RawFrames" not in list(file) else "RawFrames"
        video = hdf5.array(file, key, (3, None, None, None))  # Channel, width, height, time.
        hdf5.require_pixels(video, video.shape[2], video.shape[1])
        pixels = video.astype(np.float32) if video.dtype.kind == "f" else video
        step = _slab_frames(video)
        for start in range(0, video.shape[-1], step):
            with hdf5.reading(video):
                slab = pixels[..., start : start + step]
            yield from slab.T


def _slab_frames(video: h5py.Dataset) -> int:
    """Whole chunks in time where that fits, or each would be unpacked again for every slab."""
    frame_bytes = 4 * int(np.prod(video.shape[:-1]))
    chunk = video.chunks[-1] if video.chunks else 1
    frames = max(1, _SLAB_BYTES // (frame_bytes * chunk)) * chunk
    return max(1, min(frames, _MAX_SLAB_BYTES // frame_bytes))


def _splits(path: Path) -> dict[int, str]:
    """Each video's split: the word in its row, or else the name of its column."""
    table = read_table(path)
    columns = [_split_in(name) for name in table.header]
    splits = {}
    for row in [table.header, *table.rows]:
        named = [fits(r"(?:.*[/\\])?P(\d{6})\b.*", cell) for cell in row]
        ids = named if any(named) else [fits(r"(\d+)", cell) for cell in row]
        stated = next(filter(None, map(_split_in, row)), None)
        for column, found in enumerate(ids):
            if found and (split := stated or (columns[column] if columns else None)):
                splits[int(found[1])] = split
    if not splits:
        raise InputError(
            path, "assigns no video to a split; download it again, or move it out of the folder"
        )
    return splits


def _split_in(cell: str) -> str | None:
    return next((split for split in _SPLITS if fits(rf"{split}\w*", cell)), None)


READER = Reader(find, read, "P000001.mat and the like", "scamps")
