"""UBFC-rPPG: set 1 (N-gt/gtdump.xmp) and set 2 (subjectN/ground_truth.txt)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_tools.folders import Folder, fits, list_folder, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables import read_table
from rppg_jax.utils.errors import InputError
from rppg_jax.video.timing import rising_times

_RENAMED = r"(-\d+| ?\(\d+\))*"  # Google Drive's vid-001.avi, and a browser's vid (1).avi.
_VIDEO = rf"vid{_RENAMED}\.avi"
_SET_1, _SET_2 = rf"gtdump{_RENAMED}\.xmp", rf"ground_truth{_RENAMED}\.txt"
_SET_1_FOLDER, _SET_2_FOLDER = r"\d+-gt|after-exercise", r"subject\d+"
_NOT_TO_BE_SHOWN = ("subject21", "subject27")  # By the dataset's own terms.


def find(root: Path) -> Iterator[Entry]:
    found, emptied = False, []
    for folder in walk(root):
        named = fits(f"{_SET_1_FOLDER}|{_SET_2_FOLDER}", folder.path.name)
        videos = folder.matching(_VIDEO)
        # Drive leaves large videos loose in the top folder; they are no recordings there.
        if folder.matching(f"{_SET_1}|{_SET_2}") or (videos and (named or not folder.folders)):
            found = True
            yield _entry(folder)
        elif named and not folder.folders:
            emptied.append(_entry(folder))
    if found:  # Other datasets have subjectN folders too.
        yield from emptied


def _entry(folder: Folder) -> Entry:
    name = folder.path.name
    in_set_1 = folder.matching(_SET_1) or fits(_SET_1_FOLDER, name)
    attributes = {"set": 1 if in_set_1 else 2, "may_be_shown": name not in _NOT_TO_BE_SHOWN}
    return Entry(name, name, folder.path, attributes)


def read(entry: Entry) -> Take:
    folder = list_folder(entry.path)
    video = _only(folder, "vid.avi", _VIDEO)
    if folder.matching(_SET_2) or entry.attributes["set"] == 2:
        return _read_set_2(video, _only(folder, "ground_truth.txt", _SET_2))
    table = read_table(_only(folder, "gtdump.xmp", _SET_1))
    return Take(Frames(video), Reference(table.times_s(0, "ms"), table.numbers(3)))


def _read_set_2(video: Path, labels: Path) -> Take:
    lines = read_table(labels).matrix()
    if len(lines) != 3:
        raise InputError(
            labels, f"has {len(lines)} lines, not pulse, heart rate and time; download it again"
        )
    # The rate line is left alone: it overflows at 127 bpm.
    wave, times_s = lines[[0, 2]][:, np.isfinite(lines[2])]
    steps_s = np.diff(times_s)
    if not (steps_s > 0).any():
        raise InputError(labels, "its third line has no increasing timestamps; download it again")
    # One value belongs to each frame, so a repeated time is repaired just as the frame's will be.
    step_s = float(np.median(steps_s[steps_s > 0]))
    repaired = rising_times(zip(times_s, wave, strict=True), step_s, lambda: None)
    return Take(Frames(video, times_s), Reference([times_s[0] + at for at, _ in repaired], wave))


def _only(folder: Folder, name: str, renamed: str) -> Path:
    found = folder.matching(renamed)
    if folder.file(name) in found or not found:
        return folder.file(name)
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(folder.path, f"contains {names}; rename the right one to {name}")
    return found[0]


READER = Reader(find, read, "folders with vid.avi and ground_truth.txt or gtdump.xmp", "ubfc-rppg")
