"""A plan: a table of tasks, with their durations and rests."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recorder.output.info import is_complete, is_taken
from recorder.settings import Mode, Task, task_folder
from rppg_jax.tables import Table, read_table
from rppg_jax.tables.cells import PER_SECOND, split_name
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError, suggest

SHIPPED_PLANS = Path(__file__).parent / "plans"
_COLUMNS = {
    "task": ("task", "id", "name"),
    "seconds": ("seconds", "duration", "length", "minutes"),
    "rest": ("rest", "pause", "break", "rest_min", "rest_minutes"),
    "instruction": ("instruction", "instructions", "description"),
    "size": ("size", "resolution"),
    "fps": ("fps",),
    "camera_codec": ("camera_codec",),
    "formats": ("formats", "format"),
}
_MINUTES = re.compile(r"(?<![a-z])min(s|utes?)?(?![a-z])", re.IGNORECASE)
_WORDED = re.compile(r"(.*\d)\s*(s|secs?|seconds?|mins?|minutes?)", re.IGNORECASE)


def read_plan(source: str | Path, defaults: Task) -> list[Task]:
    """The tasks of a file or of a shipped plan. Empty cells take their value from `defaults`."""
    shipped = {path.stem: path for path in SHIPPED_PLANS.glob("*.csv")}
    path = Path(source) if Path(source).is_file() else shipped.get(str(source), Path(source))
    table = read_table(path, expect=_COLUMNS["task"])
    columns = _find_columns(table)
    seconds, rests_s = (_durations_s(table, columns.get(key)) for key in ("seconds", "rest"))
    rates = table.numbers(columns["fps"]) if "fps" in columns else [math.nan] * len(table.rows)
    texts = {key: table.texts(at) for key, at in columns.items()}
    tasks: list[Task] = []
    for row in range(len(table.rows)):
        cells = {key: column[row] for key, column in texts.items()}
        try:
            task = _task(cells, seconds[row], rests_s[row], float(rates[row]), defaults)
        except InputError as error:
            raise table.refusal(row, str(error)) from None
        # Most file systems of Windows and macOS ignore case.
        if any(task.name.casefold() == other.name.casefold() for other in tasks):
            raise table.refusal(row, f"task '{task.name}' occurs twice; give each its own ID")
        tasks.append(task)
    if len(tasks) > 1 and tasks[-1].name.casefold() in ("total", "sum"):
        notice(f"{table.path}: the last row, '{tasks.pop().name}', is not taken as a task")
    return tasks


def remaining(tasks: Sequence[Task], root: Path, subject: str) -> list[Task]:
    """The tasks without a complete recording. One that was cut short gets a new folder."""
    left = []
    for task in tasks:
        retakes = (f"{task.name}_take{number}" for number in itertools.count(2))
        for name in itertools.chain([task.name], retakes):
            folder = task_folder(root, subject, name)
            if not is_taken(folder):
                left.append(replace(task, name=name))
                break
            if is_complete(folder):
                notice(f"{folder}: recorded already")
                break
            notice(f"{folder}: was interrupted, and is kept as it is")
    if not left:
        notice(f"Every task of the plan is recorded for {subject}.")
    return left


def _find_columns(table: Table) -> dict[str, int]:
    found = {key: table.find(*names) for key, names in _COLUMNS.items()}
    columns = {key: index for key, index in found.items() if index is not None}
    for key in ("task", "seconds"):
        if key not in columns:
            raise InputError(table.path, f"has no column '{key}'; a plan needs task and seconds")
    for index, name in enumerate(table.header):
        if index not in columns.values():
            notice(f"{table.path}: column {name!r} is ignored; {suggest(name.lower(), _COLUMNS)}")
    return columns


def _durations_s(table: Table, column: int | None) -> list[float]:
    """From m:ss, or from numbers in the unit that the cell or else the column names."""
    if column is None:
        return [math.nan] * len(table.rows)
    if any(":" in cell for cell in table.texts(column)):
        return table.times_s(column).tolist()
    name = table.header[column]
    unit_s = 60 if _MINUTES.search(name) else 1 / PER_SECOND[split_name(name)[1] or "s"]
    worded = [_WORDED.fullmatch(row[column]) for row in table.rows]
    bare = [[m[1] if m else row[column]] for m, row in zip(worded, table.rows, strict=True)]
    units_s = [(60 if _MINUTES.search(m[2]) else 1) if m else unit_s for m in worded]
    return (replace(table, header=(name,), rows=bare).numbers(0) * units_s).tolist()


def _task(cells: dict[str, str], seconds: float, rest_s: float, fps: float, defaults: Task) -> Task:
    if math.isnan(seconds):
        raise InputError("seconds", "is empty; give the task's duration")
    mode = Mode.parse(
        cells.get("size") or defaults.mode.size,
        defaults.mode.fps if math.isnan(fps) else fps,
        cells.get("camera_codec", "").upper() or defaults.mode.codec,
    )
    formats = re.findall(r"\w+", cells.get("formats", "").lower().replace("h.264", "h264"))
    printable = "".join(c if c.isprintable() else " " for c in cells.get("instruction", ""))
    return Task(
        cells["task"],
        seconds,
        0.0 if math.isnan(rest_s) else rest_s,
        " ".join(printable.split()),
        mode,
        tuple(formats) or defaults.formats,
    )
