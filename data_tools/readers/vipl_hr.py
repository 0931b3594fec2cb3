"""VIPL-HR: pN/vK/sourceJ/. Source 4 is the NIR half of source 3's camera, and is stored with it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_tools.folders import Folder, fits, list_folder, nearest, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from data_tools.readers.matlab import read_variable
from rppg_jax.tables import read_table
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

PULSE_HZ = 60.0
_PHONE, _PHONE_FPS = 2, 30.0
_PAIRED, _NIR = 3, 4
_NO_READING = 255  # What the oximeter gives for a rate while it has none.
_PLACE = r"p(\d+)/v(\d)(?:-\d+)?/source([1-4])"
_FOLD_FILES = {fold: f"fold{fold}.mat" for fold in range(1, 6)}
# The authors publish folds, not splits. Stating one also keeps them from being read as RLAP's.
_SPLITS = {1: "test", 2: "val", 3: "train", 4: "train", 5: "train"}


def find(root: Path) -> Iterator[Entry]:
    clips: dict[Path, tuple[str, list[int]]] = {}
    fold_folder = None
    for folder in walk(root):
        if folder.matching(r"fold[1-5]\.mat"):
            fold_folder = fold_folder or folder.path
        if found := fits(_PLACE, "/".join(folder.path.parts[-3:])):
            clips[folder.path] = found[0], [int(number) for number in found.groups()]
    if not clips:
        return
    folds = _folds(fold_folder or nearest(root, "fold"))
    if unplaced := {person for _, (person, _, _) in clips.values()} - folds.keys():
        notice(f"{root}: {len(unplaced)} subject(s) have no fold: no fold/foldN.mat lists them")
    for path, (name, (person, scenario, source)) in clips.items():
        if source == _NIR:
            if _sibling(path, _PAIRED) not in clips:
                notice(f"{name}: skipped: NIR is stored with source{_PAIRED}, which is missing")
            continue
        attributes: dict[str, object] = {"source": source, "scenario": scenario}
        if person in folds:
            attributes |= {"fold": folds[person], "split": _SPLITS[folds[person]]}
        nir = _sibling(path, _NIR)
        details = {"nir": nir} if source == _PAIRED and nir.is_dir() else {}
        yield Entry(name, f"p{person}", path, attributes, details)


def read(entry: Entry) -> Take:
    folder = list_folder(entry.path)
    wave = read_table(folder.file("wave.csv"), expect=("wave",)).numbers(0)
    wave_s = len(wave) / PULSE_HZ
    video, notices, start_s = _frames(folder, wave_s), [], 0.0
    if video.times_s is not None:
        start_s = float(np.ravel(video.times_s)[0])
    elif entry.attributes["source"] != _PHONE:
        notices.append(
            "time.txt is missing; the frame rate is estimated from the length of wave.csv"
        )
    nir = None
    if "nir" in entry.details:
        try:
            nir = _frames(list_folder(entry.details["nir"]), wave_s)
        except InputError as error:
            notices.append(f"stored without NIR: {error}")
    attributes = _listed_rate(folder.file("gt_HR.csv"), notices)
    return Take(video, Reference.at_rate(wave, PULSE_HZ, start_s), nir, attributes, notices)


def _listed_rate(path: Path, notices: list[str]) -> dict[str, float]:
    """The mean of the oximeter's own rate, against which the papers score this dataset."""
    if not path.exists():
        return {}
    try:
        rates_bpm = read_table(path, expect=("hr",)).numbers(0)
    except InputError as error:
        notices.append(f"has no listed_hr_bpm: {path.name}: {error.cause}")
        return {}
    valid = (rates_bpm > 0) & (rates_bpm < _NO_READING)
    if not valid.all():
        notices.append(f"{(~valid).sum()} of {path.name}'s {len(valid)} rows hold no reading")
    return {"listed_hr_bpm": float(rates_bpm[valid].mean())} if valid.any() else {}


def _frames(folder: Folder, wave_s: float) -> Frames:
    """The header's 25 fps is never used. The phone logs no times, so its own wave sets its rate."""
    video, times = folder.file("video.avi"), folder.file("time.txt")
    if not times.exists():
        return Frames(video, fps=_PHONE_FPS, duration_s=wave_s)
    return Frames(video, read_table(times).times_s(0, "ms"))


def _sibling(path: Path, source: int) -> Path:
    return path.with_name(f"{path.name[:-1]}{source}")


def _folds(path: Path | None) -> dict[int, int]:
    """Each subject's fold."""
    folds: dict[int, int] = {}
    if path is None or not path.is_dir():
        return folds
    for fold, name in _FOLD_FILES.items():
        if (file := list_folder(path).file(name)).exists():
            for person in read_variable(file, file.stem.lower()).ravel():
                if folds.setdefault(int(person), fold) != fold:
                    raise InputError(
                        file, f"subject {person} is in another fold too; download it again"
                    )
    return folds


READER = Reader(find, read, "pN/vK/sourceJ/ with video.avi and wave.csv", "vipl-hr")
