"""RLAP, and any folder from PhysRecorder or `rppg record`: SUBJECT/TASK/, with Unix times."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from data_tools.folders import Folder, fits, image_stems, list_folder, walk
from data_tools.published import RLAP_NAME
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables import Table, read_table
from rppg_jax.tables.text import UNDECODED, read_text
from rppg_jax.utils.errors import InputError

_VIDEO = r"video_(zip|raw)_\w+\.(avi|mp4|mkv)"
_PICTURES = r"pictures_(zip|raw)_\w+"
_LEAST_COMPRESSED_FIRST = ("RAW_RGB", "RAW_BGR", "RAW_", "MJPG", "H264", "")
_RETAKE = r"(?<=.)_take\d+$"  # How `rppg record` names a task that it records anew.


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        if _videos(folder) or folder.matching(r"frames_timestamp\.csv"):
            subject, take = folder.path.parent.name, folder.path.name
            task = re.sub(_RETAKE, "", take)
            yield Entry(f"{subject}/{take}", subject, folder.path, {"task": task})


def choose_video(entries: Sequence[Entry], choice: str) -> list[Entry]:
    """The entries, set to take the video that has `choice` in its name."""
    names = {path.name for entry in entries for path in _videos(list_folder(entry.path))}
    if not any(choice.upper() in name.upper() for name in names):
        raise InputError(
            "--video", f"no video is named like '{choice}': {', '.join(sorted(names))}"
        )
    return [dataclasses.replace(entry, details={"video": choice}) for entry in entries]


def read(entry: Entry) -> Take:
    folder, choice = list_folder(entry.path), entry.details.get("video", "")
    video = next((path for path in _videos(folder) if choice.upper() in path.name.upper()), None)
    if video is None:
        raise InputError(entry.path, f"holds no {choice or 'video_ZIP_* or video_RAW_*'} video")
    log = _whole_rows(folder.file("frames_timestamp.csv"))
    times_s = log.times_s("timestamp" if log.header else -1)
    if video.is_dir():  # Each picture is named by its row, so a lost one shifts no other.
        rows = [int(stem) for stem in image_stems(video) if stem.isdecimal()]
        times_s = times_s[[row for row in rows if row < len(times_s)]]
    attributes = _info(folder.file("info.txt"))
    if (missed := folder.file("missed_frames.csv")).exists():
        attributes["missed_frames"] = _count_rows(missed)
    return Take(Frames(video, times_s), _reference(folder.file("BVP.csv")), None, attributes)


def cohort(root: Path, entries: Sequence[Entry]) -> str:
    """A lab's own p001 is not RLAP's: other recordings go by the folder above their subjects."""
    if all(map(_seems_published, entries)):
        return "rlap"
    return f"recorded:{entries[0].path.parent.parent.name}"


def _seems_published(entry: Entry) -> bool:
    named_so = fits(RLAP_NAME, "/".join(entry.path.parts[-2:]))
    # Only `rppg record` writes a status.
    return bool(named_so) and not _info(entry.path / "info.txt").get("status")


def _videos(folder: Folder) -> list[Path]:
    def rank(path: Path) -> int:
        return next(
            at for at, mark in enumerate(_LEAST_COMPRESSED_FIRST) if mark in path.name.upper()
        )

    pictures = [folder.path / name for name in folder.folders if fits(_PICTURES, name)]
    return sorted(pictures + folder.matching(_VIDEO), key=rank)


def _reference(path: Path) -> Reference | None:
    """None where there was no oximeter, or no finger in it."""
    if not (path.exists() or path.is_symlink()) or _is_bare(path):
        return None
    log = _whole_rows(path)
    time, wave = ("timestamp", "bvp") if log.header else (0, 1)
    return Reference(log.times_s(time), log.numbers(wave))


def _is_bare(path: Path) -> bool:
    lines = _lines(path)
    return not lines or (len(lines) <= 2 and lines[0].lower().startswith("timestamp"))


def _whole_rows(path: Path) -> Table:
    """The table without a last line that a killed recorder left half written."""
    table = read_table(path, expect=("timestamp",))
    *before, last = (len(row[-1]) for row in table.rows[-4:])
    if read_text(path).endswith("\n") or last >= min(before, default=np.inf):
        return table
    return dataclasses.replace(table, rows=table.rows[:-1], lines=table.lines[:-1])


def _lines(path: Path) -> list[str]:
    text = read_text(path) if path.stat().st_size else ""
    return [line.strip() for line in text.split("\n") if line.strip()]


def _count_rows(path: Path) -> int:
    return sum(line[0].isdecimal() for line in _lines(path))


def _info(path: Path) -> dict[str, object]:
    try:
        pairs = (line.partition(":") for line in _lines(path))
    except (OSError, InputError):
        return {}  # Nothing in it is needed to read the recording.
    info = {key.strip().lower(): value.strip() for key, _, value in pairs}
    status: dict[str, object] = {"status": info["status"]} if "status" in info else {}
    return status | {
        "simulated": info.get("simulated", "").lower() == "true",
        # PhysRecorder writes the camera's name in the system's code page.
        "camera": " ".join(w for w in info.get("cam model", "").split() if UNDECODED not in w)
        or None,
        "camera_codec": info.get("cam codec"),
    }


READER = Reader(find, read, "SUBJECT/TASK/ with frames_timestamp.csv and video_ZIP_*.avi", cohort)
