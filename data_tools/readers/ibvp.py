"""iBVP: pNN_x/ with pNN_x_rgb/*.bmp and pNN_x_bvp.csv. The thermal frames are not read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_tools.folders import fits, walk
from data_tools.reader import Entry, Reader, Take
from data_tools.readers.per_frame import frame_by_frame
from rppg_jax.tables import read_table
from rppg_jax.utils.errors import InputError

FPS = 30.0
POOR_QUALITY = 0.3  # The owners' loader drops the frames whose SQ2 is this or less.
_PART = r"(p\d+_[a-d])_(?:rgb|bvp\.csv)"
_SCENARIOS = {"a": "rest", "b": "easy arithmetic", "c": "hard arithmetic", "d": "head movement"}
_NOT_TO_BE_SHOWN = (8, 10, 13, 16, 29, 31, 33)  # By the dataset's own terms.


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        parts = (fits(_PART, name) for name in folder.files + folder.folders)
        for name in sorted({found[1].lower() for found in parts if found}):
            subject, task = name.split("_")
            shown = int(subject[1:]) not in _NOT_TO_BE_SHOWN
            attributes = {"task": task, "scenario": _SCENARIOS[task], "may_be_shown": shown}
            pulse = {"pulse": folder.file(f"{name}_bvp.csv")}
            yield Entry(name, subject, folder.subfolder(f"{name}_rgb"), attributes, pulse)


def read(entry: Entry) -> Take:
    table = read_table(entry.details["pulse"], expect=("bvp",))
    # By name where it can be, and else by the published order: BVP, SQPhysMD, SQ1, SQ2.
    wave_column, quality_column = table.find("bvp"), table.find("sq2")
    wave = table.numbers(wave_column or 0)
    poor = table.numbers(3 if quality_column is None else quality_column) <= POOR_QUALITY
    if poor.all():
        raise InputError(table.path, "its SQ2 marks the whole pulse as poor")
    return frame_by_frame(entry.path, np.where(poor, np.nan, wave), FPS)


READER = Reader(find, read, "pNN_a/ with pNN_a_rgb/ and pNN_a_bvp.csv", "ibvp")
