"""COHFACE: SUBJECT/SESSION/data.avi and data.hdf5, and the splits under protocols/."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

from data_tools.folders import fits, list_folder, nearest, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from data_tools.readers.hdf5_source import open_source
from rppg_jax.data import hdf5
from rppg_jax.tables.text import read_text

_VIDEO = r"data\.(avi|mkv)"
_PROTOCOLS = {"all": "split", "clean": "split_clean", "natural": "split_natural"}
_SPLITS = {"train": "train", "dev": "val", "test": "test"}


def find(root: Path) -> Iterator[Entry]:
    splits = functools.cache(_splits)
    for folder in walk(root):
        found = fits(r"(\d+)/(\d+)", "/".join(folder.path.parts[-2:]))
        if found and folder.matching(rf"{_VIDEO}|data\.hdf5"):
            stated = splits(nearest(folder.path, "protocols")).get(found[0], {})
            yield Entry(found[0], found[1], folder.path, {"session": int(found[2]), **stated})


def read(entry: Entry) -> Take:
    folder = list_folder(entry.path)
    with open_source(folder.file("data.hdf5")) as file:
        times_s, wave = (hdf5.read(hdf5.array(file, key)).ravel() for key in ("time", "pulse"))
        # Only this attribute is taken: the file also holds the subject's date of birth.
        light = hdf5.read_attributes(file).get("illumination")
    light = light[0] if isinstance(light, list) and light else light
    video = next(iter(folder.matching(_VIDEO)), folder.file("data.avi"))
    return Take(Frames(video), Reference(times_s, wave), attributes={"illumination": light})


def _splits(protocols: Path | None) -> dict[str, dict[str, str]]:
    """For each recording, its split in each protocol. Lines read 1/0/data, and may repeat."""
    splits: dict[str, dict[str, str]] = {}
    for protocol, attribute in _PROTOCOLS.items():
        for name, split in _SPLITS.items():
            path = protocols and protocols / protocol / f"{name}.txt"
            if path and path.is_file() and path.stat().st_size:
                for subject, session in re.findall(r"(\d+)[/\\](\d+)", read_text(path)):
                    splits.setdefault(f"{subject}/{session}", {})[attribute] = split
    return splits


READER = Reader(find, read, "N/K/data.avi and data.hdf5", "cohface")
