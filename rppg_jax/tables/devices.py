"""Layouts in which programs and sensors save a wave, brought to one row a sample."""

import contextlib
import itertools
import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rppg_jax.tables.cells import MISSING, bare_number, is_value, parse_moment_s, parse_number
from rppg_jax.tables.table import Table

# A file with rows this long, and so few of them, runs along its rows.
MIN_ROW_SAMPLES, MAX_LINES = 32, 12
UNIX_TIMES_S = (1e9, 1e10)
_STATED_RATE = re.compile(
    r"sampl(?:e|ing)[ _]?(?:rate|frequency)\W*(?:hz\W*)?(\d+(?:\.\d+)?) ?(k?)"
)


class StatedClock(NamedTuple):
    start_s: float
    fs_hz: float


def read_rows(path: Path, text: str) -> Table | None:
    """A file with a row for each signal, perhaps after its name, as a table with a column for each.

    None if the file is not laid out so.
    """
    lines = list(itertools.islice(re.finditer(r"\S.*", text), MAX_LINES + 1))
    rows = [_row_cells(line[0]) for line in lines] if len(lines) <= MAX_LINES else []
    rows = [row for row in rows if sum(map(is_value, row)) >= max(MIN_ROW_SAMPLES, len(row) / 2)]
    # Pandas numbers the columns, under an empty corner.
    if len(rows) > 1 and (numbered := rows[0][not rows[0][0] :]) == _count(len(numbered)):
        rows = [row[not rows[0][0] :] for row in rows[1:]]
    if not rows:
        return None
    named = not any(is_value(row[0]) or row[0].lower() in MISSING for row in rows)
    samples = list(itertools.zip_longest(*rows, fillvalue=""))
    names = samples.pop(0) if named else ()
    line = text.count("\n", 0, lines[-1].start()) + 1
    return Table(path, names, samples, [line] * len(samples), ",")


def _count(length: int) -> list[str]:
    return [str(number) for number in range(length)]


def _row_cells(line: str) -> list[str]:
    line = line.strip().removeprefix("[").removesuffix("]").rstrip(",;|")
    for mark in (";", "\t", "|", ", ", " ", ","):
        if line.count(mark) >= MIN_ROW_SAMPLES - 1:
            cells = line.split() if mark == " " else line.split(mark)
            if mark == "," and '"' in line:  # Quotes hold decimal commas.
                cells = re.findall(r'"[^"]*"|[^,]+', line)
            return [cell.strip(' "') for cell in cells]
    return []


def stated_clock(table: Table) -> tuple[Table, StatedClock | None]:
    """The samples, and their clock if a start time and a rate stand above them (Empatica)."""
    first = next((at for at, row in enumerate(table.rows) if any(row)), 0)
    top = table.rows[first : first + 12]
    if len(top) < 4 or any(len(set(row)) > 1 for row in top[:2]):
        return table, None
    start_s, fs_hz, *samples = (_value(row[0]) for row in top)
    apart = not any(abs(sample) > start_s / 100 for sample in samples)
    if not (UNIX_TIMES_S[0] < start_s < UNIX_TIMES_S[1] and 0 < fs_hz < 1e5 and apart):
        return table, None
    below = replace(table, rows=table.rows[first + 2 :], lines=table.lines[first + 2 :])
    return below, StatedClock(start_s, fs_hz)


def commented_clock(table: Table, text: str) -> tuple[Table, StatedClock | None]:
    """The table, and its clock if a comment gives a rate. OpenSignals names the columns there."""
    comments = re.findall(r'^["\s]*#(.*)', text[:100_000], re.MULTILINE)
    stated = _STATED_RATE.search("\n".join(comments).casefold())
    if not stated:
        return table, None
    for comment in comments:
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            names = []
            for device in json.loads(comment).values():
                sensors = dict(zip(device["label"], device["sensor"], strict=True))
                names += [f"{n} ({sensors[n]})" if n in sensors else n for n in device["column"]]
            if len(names) == table.width:
                table = replace(table, header=tuple(map(str, names)))
    return table, StatedClock(0, float(stated[1]) * (1000 if stated[2] else 1))


def _value(cell: str) -> float:
    """A number, or a date's Unix time; NaN for anything else."""
    try:
        if ":" in cell and is_value(cell):
            return parse_moment_s(cell)
        return parse_number(bare_number(cell), "," if cell.rfind(",") > cell.rfind(".") else ".")
    except ValueError:
        return math.nan
