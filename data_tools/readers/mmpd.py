"""MMPD, full size or mini: subjectN/pN_K.mat. SciPy can only read a recording's video whole."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_tools.folders import fits, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from data_tools.readers.matlab import read_variable, read_variables
from rppg_jax.utils.errors import InputError

FPS = 30.0
# These vary within a subject, so they are read for each recording.
_SCENE = ("light", "motion", "exercise", "glasser", "hair_cover", "makeup", "gender", "skin_color")
_MEANINGS = {"True": True, "False": False, "Watching Videos": "Walking"}
_BLOCK_FRAMES = 32


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        for name in folder.files:
            if found := fits(r"p(\d+)_\d+\.mat", name):
                subject, path = f"subject{found[1]}", folder.path / name
                yield Entry(f"{subject}/{path.stem}", subject, path)


def read(entry: Entry) -> Take:
    scene = {key: _plain(value) for key, value in read_variables(entry.path, _SCENE).items()}
    reference = Reference.at_rate(read_variable(entry.path, "GT_ppg"), FPS)
    return Take(Frames(_frames(entry.path), fps=FPS), reference, attributes=scene)


def _plain(value: np.ndarray) -> object:
    if not value.size:
        return None
    first = value.flat[0]
    if isinstance(first, str):
        return _MEANINGS.get(first.strip(), first.strip())
    return int(first)


def _frames(path: Path) -> Iterator[np.ndarray]:
    video = read_variable(path, "video")
    if video.ndim != 4:
        raise InputError(path, f"'video' has shape {video.shape}, not (time, height, width, 3)")
    # In MATLAB's order one frame is scattered over the whole array; a block is quicker to gather.
    for start in range(0, len(video), _BLOCK_FRAMES):
        yield from video[start : start + _BLOCK_FRAMES].copy(order="F")


READER = Reader(find, read, "subjectN/pN_K.mat", "mmpd", max_workers=4)
