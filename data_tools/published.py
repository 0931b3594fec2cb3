"""The folds, splits and filters by which papers divide the public datasets.

They follow from a recording's name, so they apply to a file whenever and however it was prepared.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rppg_jax.tables import read_table
from rppg_jax.utils.errors import InputError, suggest

Attributes = Mapping[str, Any]
# A recording's fold, by its subject's folder, its task and its kind of video.
Index = Mapping[tuple[str, str, str | None], int]

# PhysBench's index of RLAP. A fold holds whole subjects, less the recordings that it leaves out.
UNUSED = -1
RLAP_SPLITS = {UNUSED: "excluded", 0: "val", 1: "train", 2: "train", 3: "train", 4: "test"}
RLAP_NAME = r"p(0[0-5]\d)_?/(R[1-4]|E[1-6]|T[1-3])"
_RLAP_FOLDS = {
    UNUSED: (29,),
    0: (5, 7, 17, 26, 28, 30),
    1: (4, 6, 9, 20, 21, 33, 44, 46, 50, 53, 57),
    2: (2, 10, 13, 14, 15, 27, 32, 36, 43, 45, 48, 52, 55, 56),
    3: (3, 11, 18, 23, 24, 31, 35, 38, 40, 42, 49, 58),
    4: (1, 8, 12, 16, 19, 22, 25, 34, 37, 39, 41, 47, 51, 54),
}
_RLAP_UNUSED = {(9, "T3"), (21, "R4"), (33, "T3"), (46, "T2")}  # But for their lossless pictures.
_RLAP_ABSENT = {
    **{"R1": (27,), "R2": (8, 9, 10, 11, 12, 13), "R4": (11,), "E1": (48,)},
    **{"T1": (18,), "T2": (5, 39), "T3": (46,)},
}
_RLAP_UNDERSCORED = (5, 8, 9, 10, 11, 12, 13, 14, 18, 25, 27, 29, 33, 34, 39, 46, 48)
_RLAP_TASKS = [
    f"{kind}{n + 1}" for kind, count in zip("RET", (4, 6, 3), strict=True) for n in range(count)
]
_VIDEO_KINDS = {"MJPG": "MJPG", "H264": "H264", "RAW_RGB": "RGB", "RAW_BGR": "RGB"}

_UBFC_SUBJECTS = (1, 3, 4, 5, *range(8, 19), 20, *range(22, 28), *range(30, 50))
# The subjects that rPPG-Toolbox leaves out of each of UBFC-Phys's tasks.
_UBFC_PHYS_EXCLUDED = {
    1: "3 8 9 26 28 30 31 32 33 40 52 53 54 56",
    2: "1 4 6 8 9 11 12 13 14 19 21 22 25 26 27 28 31 32 33 35 38 39 41 42 45 47 48 52 53 55",
    3: "5 8 9 10 13 14 17 22 25 26 28 30 32 33 35 37 40 47 48 49 50 52 53",
}


def published_names(layout: str) -> tuple[str, ...]:
    """Return the recording names of a complete public dataset, as `prepare` names them.

    For UBFC-rPPG, these are the recordings of set 2.
    """
    names = {
        "rlap": [
            f"{_rlap_folder(number)}/{task}"
            for number in range(1, 59)
            for task in _RLAP_TASKS
            if number not in _RLAP_ABSENT.get(task, ())
        ],
        "pure": [f"{n:02}-{k:02}" for n in range(1, 11) for k in range(1, 7) if (n, k) != (6, 2)],
        "ubfc-rppg": [f"subject{n}" for n in _UBFC_SUBJECTS],
        "ubfc-phys": [f"s{n}/T{k}" for n in range(1, 57) for k in (1, 2, 3)],
        "mmpd": [f"subject{n}/p{n}_{k}" for n in range(1, 34) for k in range(20)],
    }
    if layout not in names:
        raise InputError(layout, f"no list of its recordings is known; {suggest(layout, names)}")
    return tuple(names[layout])


def published_attributes(
    layout: str, recordings: Sequence[Attributes], index: str | Path | Index | None = None
) -> list[dict[str, Any]]:
    """Return the folds, splits and other attributes that the papers' protocols need.

    `prepare` stores the same attributes.

    Args:
        layout: The dataset, as `prepare` names it.
        recordings: Each one's `name`, with whatever attributes it has.
        index: For `rlap`, a copy of PhysBench's index, to use instead of the built-in folds.

    Returns:
        For each recording, attributes such as `subject_number`, `fold` and `split_physbench`.
        There are none for one that is not named as in the published dataset.
    """
    if layout == "rlap":
        return _rlap(recordings, read_index(index) if isinstance(index, str | Path) else index)
    if index is not None:
        raise InputError("--index", "only the layout rlap has an index")
    if layout not in _RULES:
        return [{} for _ in recordings]
    pattern, rule = _RULES[layout]
    found = [_named(pattern, recording) for recording in recordings]
    return [
        {"subject_number": int(name[1]), **rule(recording, *map(int, name.groups()))}
        if name
        else {}
        for name, recording in zip(found, recordings, strict=True)
    ]


def read_index(path: str | Path) -> Index:
    """PhysBench's index: a row for each video, with its `file` and its `fold`."""
    table = read_table(path, expect=("file", "fold"))
    index: dict[tuple[str, str, str | None], int] = {}
    for row, (file, fold) in enumerate(
        zip(table.texts("file"), table.numbers("fold"), strict=True)
    ):
        place = re.search(r"([^/\\]+)[/\\]+([^/\\]+)[/\\]+((?:video|pictures)_.*)", file, re.I)
        if not place:
            raise table.refusal(row, f"'{file}' is not like /p001/R1/video_ZIP_MJPG.avi")
        if fold not in RLAP_SPLITS:
            raise table.refusal(row, "its fold must be a whole number from -1 to 4")
        if index.setdefault(_key(place[1], place[2], place[3]), int(fold)) != fold:
            raise table.refusal(row, f"'{file}' is listed twice, in different folds")
    return index


def _rlap(recordings: Sequence[Attributes], index: Index | None) -> list[dict[str, Any]]:
    # A lab's own p001 is not RLAP's. Only `rppg record` writes a status.
    if index is None and not all(_named(RLAP_NAME, r) and "status" not in r for r in recordings):
        return [{} for _ in recordings]
    folds = _built_in_index() if index is None else index
    by_subject: dict[str, Counter[int]] = defaultdict(Counter)
    for (subject, _, _), fold in folds.items():
        by_subject[subject][fold] += 1

    def attributes(recording: Attributes) -> dict[str, Any]:
        name = _named(RLAP_NAME, recording)
        folder, task = ["", *(name[0] if name else str(recording["name"])).split("/")][-2:]
        file = re.split(r"(?i)video_|pictures_", str(_source(recording)))[-1]
        key = subject, _, kind = _key(folder, task, file)
        # A video that the index does not list goes where its task's or its subject's others are.
        usual = max(by_subject[subject], key=by_subject[subject].__getitem__, default=UNUSED)
        fold = folds.get(key, folds.get((*key[:2], "MJPG"), usual))
        known = {"subject_number": int(name[1]) if name else None, "video_kind": kind}
        known = {key: value for key, value in known.items() if value is not None}
        return {**known, "fold": fold, "split": RLAP_SPLITS[fold]}

    return [attributes(recording) for recording in recordings]


def _built_in_index() -> Index:
    return {
        (f"p{number:03}", task, kind): UNUSED
        if (number, task) in _RLAP_UNUSED and kind != "RGB"
        else fold
        for fold, numbers in _RLAP_FOLDS.items()
        for number in numbers
        for task in _RLAP_TASKS
        for kind in (("MJPG", "RGB") if task[0] == "R" else ("MJPG",))
    }


def _rlap_folder(number: int) -> str:
    return f"{'P' if number == 7 else 'p'}{number:03}{'_' * (number in _RLAP_UNDERSCORED)}"


def _key(folder: str, task: str, file: str) -> tuple[str, str, str | None]:
    """The same for p009_ and P009: copies of the dataset differ so."""
    kind = next((kind for mark, kind in _VIDEO_KINDS.items() if mark in file.upper()), None)
    return folder.lower().rstrip("_"), task.upper(), kind


def _source(recording: Attributes) -> object:
    """Where its video lay. PhysBench's files call that `path`, and number their recordings."""
    return recording.get("source_path", recording.get("path", ""))


def _named(pattern: str, recording: Attributes) -> re.Match[str] | None:
    texts = (str(recording.get(key, "")).replace("\\", "/") for key in ("name", "path"))
    whole = re.compile(rf"(?<![^/]){pattern}(?![^/.])", re.IGNORECASE)
    return next(filter(None, map(whole.search, texts)), None)


def _in_toolbox_subset(recording: Attributes) -> dict[str, bool]:
    """MMPD's easiest videos: still, rested, of skin type 3, under artificial light."""
    if not {"motion", "exercise", "skin_color", "light"} <= recording.keys():
        return {}
    still = str(recording["motion"]).startswith("Stationary") and not recording["exercise"]
    return {
        "toolbox_subset": still and recording["skin_color"] == 3 and recording["light"] != "Nature"
    }


# A pattern for the name, and a function of the recording and the numbers in its name.
_RULES: dict[str, tuple[str, Callable[..., Mapping[str, Any]]]] = {
    "pure": (r"(\d\d)-\d\d", lambda _, n: {"split_physbench": "train" if n <= 8 else "val"}),
    "ubfc-rppg": (r"subject(\d+)", lambda _, n: {"split_physbench": "train" if n < 40 else "val"}),
    "ubfc-phys": (
        r"s(\d+)/(?:vid_s\d+_)?T([1-3])",
        lambda _, n, task: {"toolbox_excluded": str(n) in _UBFC_PHYS_EXCLUDED[task].split()},
    ),
    "mmpd": (r"p(\d+)_\d+", lambda recording, _: _in_toolbox_subset(recording)),
    "vipl-hr": (r"p(\d+)/v\d(?:-\d+)?/source\d", lambda *_: {}),
}
