"""UBFC-Phys: sN/vid_sN_Tk.avi, with the wrist pulse in bvp_sN_Tk.csv."""

from collections.abc import Iterator
from pathlib import Path

from data_tools.folders import fits, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables.waves import read_wave

PULSE_HZ = 64.0
_FILE = r"(?:vid|bvp)_s(\d+)_T([1-3])\.(?:avi|csv)"
_SCENARIOS = {"1": "rest", "2": "speech", "3": "arithmetic"}


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        named = {found.groups() for name in folder.files if (found := fits(_FILE, name))}
        for person, task in sorted(named):
            yield Entry(
                f"s{person}/T{task}",
                f"s{person}",
                folder.file(f"vid_s{person}_T{task}.avi"),
                {"task": f"T{task}", "scenario": _SCENARIOS[task]},
                {"pulse": folder.file(f"bvp_s{person}_T{task}.csv")},
            )


def read(entry: Entry) -> Take:
    notices: list[str] = []
    pulse = read_wave(entry.details["pulse"], PULSE_HZ, column=0, notify=notices.append)
    return Take(Frames(entry.path), Reference(*pulse), notices=notices)


READER = Reader(find, read, "sN/vid_sN_T1.avi and bvp_sN_T1.csv", "ubfc-phys")
