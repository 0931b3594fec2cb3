"""A user's own data: a table with a row for each video, its pulse file and its subject."""

import contextlib
import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from data_tools.folders import list_folder
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables import Table, read_table
from rppg_jax.tables.cells import MISSING, parse_moment_s
from rppg_jax.tables.waves import TIME_NAMES, Hints, read_wave, typed_column
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.video.decode import Video

_REQUIRED = {
    "video": ("video", "video_file", "video_path", "file", "path"),
    "pulse": ("pulse_file", "pulse_path", "pulse", "bvp", "ppg", "wave", "reference", "label"),
    "subject": ("subject", "subject_id", "participant", "person"),
}
_OPTIONAL = ("name", "fps", "frame_times", "video_start", "pulse_hz", "pulse_column", "nir")
_FILES = ("video", "pulse", "frame_times", "nir")
_CALENDAR_S = 1e8  # Times past this are dates, not seconds into a video.
_HINTS = Hints(
    rate="give the sampling rate in a column pulse_hz of the manifest",
    column="name it in a column pulse_column of the manifest",
)


def find(root: Path) -> Iterator[Entry]:
    path = _manifest_in(root) if root.is_dir() else root
    if path is None:
        return
    table = _with_header(read_table(path, expect=sum(_REQUIRED.values(), ())))
    columns = {role: table.find(*names) for role, names in _REQUIRED.items()}
    if lacking := [role for role, column in columns.items() if column is None]:
        cause = f"has no column '{lacking[0]}', only {', '.join(table.header[:12])}"
        raise InputError(path, f"{cause}; a manifest needs video, pulse and subject")
    columns |= {role: table.find(role) for role in _OPTIONAL}
    cells = {role: table.texts(column) for role, column in columns.items() if column is not None}
    free = {
        re.sub(r"\s+", "_", name.lower()) or f"column_{column + 1}": _attribute(table, column)
        for column, name in enumerate(table.header)
        if column not in columns.values()
    }
    for row, line in enumerate(table.lines):
        given = {role: texts[row] for role, texts in cells.items() if texts[row]}
        files = {role: _locate(path.parent, given[role]) for role in _FILES if role in given}
        stem = re.sub(r"\.\w+$", "", given.get("video", f"line {line}").replace("\\", "/"))
        yield Entry(
            unicodedata.normalize("NFC", given.get("name", stem)),
            unicodedata.normalize("NFC", given.get("subject", "")),
            files.get("video", path),
            {key: values[row] for key, values in free.items()},
            {**given, **files, "place": f"{path}: line {line}"},
        )


def read(entry: Entry) -> Take:
    given = entry.details
    if empty := [role for role in ("video", "subject") if role not in given]:
        raise InputError(given["place"], f"has no {empty[0]}; fill it in")
    fps, start_s = _number(given, "fps"), _number(given, "video_start")
    times_s = _frame_times_s(given["frame_times"]) if "frame_times" in given else None
    reference = None
    notices: list[str] = []
    if "pulse" in given:
        pulse_s, wave = read_wave(
            given["pulse"],
            _number(given, "pulse_hz"),
            typed_column(given.get("pulse_column")),
            hints=_HINTS,
            notify=lambda message: notices.append(f"{given['pulse'].name}: {message}"),
        )
        if start_s is None and times_s is not None and "pulse_hz" not in given:
            # Frame times that count from 0 do not say when a pulse with dates began.
            is_apart = times_s[0] < _CALENDAR_S < pulse_s[0]
            start_s = None if is_apart else float(times_s[0])
        if start_s is None and pulse_s[0] > _CALENDAR_S:
            start_s = float(pulse_s[0])
            notices.append("no video_start is given, so the video is taken to start with the pulse")
        reference = Reference(pulse_s - (start_s or 0.0), wave)
    video = (
        Frames(entry.path, fps=fps) if times_s is None else Frames(entry.path, times_s - times_s[0])
    )
    nir = _nir(given["nir"], video) if "nir" in given else None
    return Take(video, reference, nir, notices=notices)


def cohort(root: Path, entries: Sequence[Entry]) -> str:
    """Manifests in one folder, such as train.csv and test.csv, are taken to share subjects."""
    return f"manifest:{(root if root.is_dir() else root.parent).name}"


def _manifest_in(folder: Path) -> Path | None:
    return next(iter(list_folder(folder).matching(r"manifest\.(csv|tsv|txt)")), None)


def _with_header(table: Table) -> Table:
    """Without a header the columns are video, pulse and subject; the first row may pass for one."""
    names = (*_REQUIRED, *[""] * table.width)[: table.width]
    if not table.header:
        return dataclasses.replace(table, header=names)
    if not any(re.search(r"\.(csv|tsv|txt|avi|mp4|mov|mkv)$", cell, re.I) for cell in table.header):
        return table
    rows, lines = [table.header, *table.rows], [table.lines[0] - 1, *table.lines]
    return dataclasses.replace(table, header=names, rows=rows, lines=lines)


def _locate(folder: Path, cell: str) -> Path:
    """A file beside the manifest, even if that was written on Windows or macOS."""
    local_path(cell)
    slashed = cell.replace("\\", "/")
    spellings = [cell, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    paths = [folder / text for text in spellings]
    return next((path for path in paths if os.access(path, os.F_OK)), paths[0])


def _attribute(table: Table, column: int) -> Sequence[object]:
    """Numbers or booleans where the whole column is such, and otherwise text."""
    texts = table.texts(column)
    if {text.lower() for text in texts} <= {"true", "false", ""}:
        return [text.lower() == "true" if text else None for text in texts]
    is_code = any(re.fullmatch(r"0\d+|\d{16,}|\d+_[\d_]+", text) for text in texts)
    if not is_code and any(text.lower() not in MISSING for text in texts):
        try:
            numbers = table.numbers(column).tolist()
            return [None if math.isnan(n) else int(n) if n.is_integer() else n for n in numbers]
        except InputError:
            pass
    return [text or None for text in texts]


def _number(given: Mapping[str, str], role: str) -> float | None:
    if role not in given:
        return None
    text = given[role]
    try:
        number = parse_moment_s(text) if ":" in text else float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (number <= 0 and role != "video_start"):
        raise InputError(given["place"], f"{role} cannot be '{text}'; fix it, or leave it empty")
    return number


def _frame_times_s(path: Path) -> np.ndarray:
    table = read_table(path, expect=TIME_NAMES)
    column = table.find(*TIME_NAMES)
    return table.times_s(-1 if column is None else column)


def _nir(path: Path, colour: Frames) -> Frames:
    """Two videos that declare one rate are taken to be wrong alike, and get the same true times."""
    if colour.fps is not None or colour.times_s is not None:
        with contextlib.suppress(InputError):  # Damage is reported when the frames are read.
            if len({Video(each, fps=1).facts.declared_fps for each in (path, colour.source)}) == 1:
                return dataclasses.replace(colour, source=path)
    return Frames(path)


READER = Reader(find, read, "manifest.csv with columns video, pulse and subject", cohort)
