"""WAVE.csv: a pulse wave and its times."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_jax.console import notice
from rppg_jax.errors import InputError
from rppg_jax.eval.sampling import MAX_BRIDGED_S, Wave, sample_rate_hz
from rppg_jax.files import atomic_output
from rppg_jax.tables import Table, read_table
from rppg_jax.tables.cells import split_name
from rppg_jax.tables.table import SAMPLE_RATES_HZ

TIME_NAMES = (
    "timestamp",
    "timestamps",
    "time",
    "times",
    "t",
    "ts",
    "datetime",
    "elapsed",
    "seconds",
)
WAVE_NAMES = ("bvp", "ppg", "rppg", "wave", "waveform", "pleth", "signal", "pulse", "value")
# Columns that are neither, and never taken for the wave by elimination.
OTHER_NAMES = ("", "index", "frame", "sample", "n", "hr", "bpm", "heartrate", "spo2")
MAX_STEP_BACK_S = 1.0


class Mends(NamedTuple):
    """How the user states what a file does not; by default, with the flags of `rppg vitals`."""

    rate: str = "give the rate with --fs"
    column: str = "pass --column"


def typed_column(text: str | None) -> str | int | None:
    """`read_wave`'s `column`, from a name or from a number that counts from 1."""
    return int(text) - 1 if text and text.isdecimal() and int(text) else text


def read_wave(
    path: str | Path,
    fs_hz: float | None = None,
    column: str | int | None = None,
    *,
    mends: Mends = Mends(),  # noqa: B008
    notify: Callable[[str], None] | None = None,
) -> tuple[Wave, Wave]:
    """Times in seconds, in order, and the wave, with NaN for empty cells.

    Args:
        path: A table of times and values (docs/tables.md).
        fs_hz: The sample rate, for a file without times. It replaces any that the file has.
        column: The wave's column, by name or by index from 0, where that is not evident.
        mends: What a refusal tells the user to do.
        notify: Takes each notice, without the file's name, in place of stderr.
    """
    notify = notify or (lambda message: notice(f"{path}: {message}"))
    if fs_hz is not None and not SAMPLE_RATES_HZ[0] <= fs_hz < math.inf:
        raise InputError(path, f"a sample rate of {fs_hz:g} Hz cannot hold a pulse; give 4 or more")
    table = read_table(path, expect=TIME_NAMES + WAVE_NAMES)
    time_column, wave_column = _columns(table, column, mends)
    wave = table.numbers(wave_column)
    wave[np.isinf(wave)] = np.nan
    if np.isnan(wave).all():
        raise InputError(path, f"the wave's column holds no values; fill it, or {mends.column}")
    if fs_hz is not None:
        if time_column is not None:
            notify(f"taking {fs_hz:g} samples a second, in place of the file's times")
        return np.arange(len(wave)) / fs_hz, wave
    if time_column is None:
        raise InputError(path, f"has no times; add a timestamp column, or {mends.rate}")
    times_s = table.times_s(time_column)
    order = _time_order(table, times_s, notify)
    times_s = _spread_coarse_clock(times_s[order])
    if math.isnan(sample_rate_hz(times_s)):
        cause = f"no two samples lie within {MAX_BRIDGED_S} s, too few for a pulse"
        raise InputError(path, f"{cause}; check the times and their unit")
    return times_s, wave[order]


def write_wave(path: str | Path, times_s: Wave, wave: Wave, overwrite: bool = False) -> None:
    """Write `timestamp,bvp` rows that read back exactly, with an empty cell for NaN."""
    samples = zip(map(float, times_s), map(float, wave), strict=True)
    with atomic_output(path, overwrite) as partial, partial.open("w", newline="") as file:
        file.write("timestamp,bvp\n")
        file.writelines(
            f"{at_s},{value if math.isfinite(value) else ''}\n" for at_s, value in samples
        )


def _columns(table: Table, chosen: str | int | None, mends: Mends) -> tuple[int | None, int]:
    """The columns of the times, if any, and of the wave: by name, or else by elimination."""
    time = table.find(*TIME_NAMES)
    wave = table.find(*WAVE_NAMES) if chosen is None else table.index(chosen) % table.width
    others = {at for at, name in enumerate(table.header) if split_name(name)[0] in OTHER_NAMES}
    free = [column for column in range(table.width) if column not in {time, wave, *others}]
    if time is None and len(free) > (wave is None) and (table.width == 2 or not table.header):
        time = next((column for column in free if _runs_one_way(table, column)), None)
        free = [column for column in free if column != time]
    if wave is None and len(free) == 1:
        wave = free[0]
    if wave is None:
        found = ", ".join(table.header[:12]) or f"{table.width} unnamed columns"
        cause = f"cannot tell which column is the pulse wave (found {found})"
        raise InputError(table.path, f"{cause}; name it bvp, or {mends.column}")
    return time, wave


def _runs_one_way(table: Table, column: int) -> bool:
    """Whether a column without a known name behaves as times do."""
    if ":" in table.rows[0][column]:
        return True
    steps = np.diff(table.numbers(column))
    steps = steps[np.isfinite(steps)]
    return bool(abs(steps.sum()) > 0.5 * np.abs(steps).sum())


def _time_order(table: Table, times_s: Wave, notify: Callable[[str], None]) -> np.ndarray:
    """The rows in order of time. Newest first is fine; a clock that starts again is not."""
    timed = np.flatnonzero(np.isfinite(times_s))
    if untimed := len(times_s) - len(timed):
        first = table.lines[int(np.argmin(np.isfinite(times_s)))]
        notify(f"left out {untimed} row(s) without a time, first on line {first}")
    steps_s = np.diff(times_s[timed])
    if np.sum(steps_s < 0) > np.sum(steps_s > 0):
        steps_s = -steps_s
    if np.any(steps_s < -MAX_STEP_BACK_S) or np.sum(steps_s < 0) > len(steps_s) / 4:
        row = int(timed[np.argmin(steps_s) + 1])
        raise table.refusal(row, "time runs backward; keep one recording a file, sorted by time")
    return timed[np.argsort(times_s[timed], kind="stable")]


def _spread_coarse_clock(times_s: Wave) -> Wave:
    """Space out evenly the samples that share a tick of a slow clock, such as whole seconds."""
    ticks_s, firsts, counts = np.unique(times_s, return_index=True, return_counts=True)
    if len(ticks_s) < 3 or np.median(counts) < 2:
        return times_s
    tick_s = float(np.median(np.diff(ticks_s)))
    if tick_s < 0.09:
        return times_s
    # The first and last ticks are seldom full: the recording starts and stops within them.
    full = counts.astype(float)
    full[[0, -1]] = np.maximum(full[[0, -1]], np.median(counts))
    place = np.arange(len(times_s)) - np.repeat(firsts, counts).astype(float)
    place[: counts[0]] += full[0] - counts[0]
    spans_s = np.minimum(np.diff(ticks_s, append=np.inf), tick_s)
    return times_s + place * np.repeat(spans_s / full, counts)
