"""Read and write pulse waveforms and their timestamps, such as the CSV of `rppg predict`."""

import math
from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_jax.compat import keep_old_names
from rppg_jax.eval.sampling import MAX_BRIDGED_S, Wave, sample_rate_hz
from rppg_jax.eval.series import RateSeries
from rppg_jax.tables import Table
from rppg_jax.tables.arrays import is_array_file, read_array
from rppg_jax.tables.columns import (
    OTHER_NAMES,
    TIME_NAMES,
    WAVE_NAMES,
    clock_columns,
    holds_rate,
    wave_columns,
)
from rppg_jax.tables.devices import (
    UNIX_TIMES_S,
    StatedClock,
    commented_clock,
    read_rows,
    stated_clock,
)
from rppg_jax.tables.layout import parse_table
from rppg_jax.tables.table import SAMPLE_RATES_HZ
from rppg_jax.tables.text import read_text
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output

__all__ = [
    "OTHER_NAMES",
    "TIME_NAMES",
    "WAVE_NAMES",
    "Hints",
    "NamedWave",
    "read_named_wave",
    "read_wave",
    "typed_column",
    "write_rates",
    "write_wave",
]

MAX_STEP_BACK_S = 1.0
MAX_CLOCK_DRIFT = 0.015


class Hints(NamedTuple):
    """The fixes that errors suggest for a missing sampling rate or an ambiguous column.

    By default they name the flags of `rppg vitals`.
    """

    rate: str = "give the rate with --fs"
    column: str = "pass --column"


class NamedWave(NamedTuple):
    """A waveform, its timestamps, and its column's name (or number from 1, if unnamed)."""

    times_s: Wave
    wave: Wave
    column: str


def typed_column(text: str | None) -> str | int | None:
    """Convert a column name, or a number from 1, to the `column` argument of `read_wave`."""
    return int(text) - 1 if text and text.isdecimal() and int(text) else text


def read_wave(
    path: str | Path,
    fs_hz: float | None = None,
    column: str | int | None = None,
    *,
    hints: Hints = Hints(),  # noqa: B008
    notify: Callable[[str], None] | None = None,
) -> tuple[Wave, Wave]:
    """Read a pulse waveform from a CSV or .npy file.

    Args:
        path: A table or a .npy file of values, with or without timestamps.
        fs_hz: The sampling rate, for a file without timestamps. It overrides any in the file.
        column: The waveform's column, by name or by index from 0. By default it is detected.
        hints: The fixes that error messages suggest.
        notify: A callback for each warning, without the file's name, instead of printing to stderr.

    Returns:
        The timestamps in seconds, in order, and the waveform, with NaN for empty fields.
    """
    return read_named_wave(path, fs_hz, column, hints=hints, notify=notify)[:2]


def read_named_wave(
    path: str | Path,
    fs_hz: float | None = None,
    column: str | int | None = None,
    *,
    hints: Hints = Hints(),  # noqa: B008
    notify: Callable[[str], None] | None = None,
) -> NamedWave:
    """Read a waveform like `read_wave`, and also return which column was used."""
    notify = notify or (lambda message: notice(f"{path}: {message}"))
    table, stated = _read_samples(Path(path))
    chosen = None if column is None else table.index(column) % table.width
    clocks = clock_columns(table, table.find(*WAVE_NAMES) if chosen is None else chosen)
    times_s: Wave | None
    if fs_hz is not None:
        times_s = _even_times_s(table, fs_hz)
        if clocks or (stated and stated.fs_hz != fs_hz):
            notify(f"using a sampling rate of {fs_hz:g} Hz instead of the file's timestamps")
    elif stated and (stated.start_s or not clocks):
        times_s = stated.start_s + _even_times_s(table, stated.fs_hz)
    else:
        times_s = _clock_times_s(table, clocks, notify) if clocks else None
    taken = _wave_column(table, clocks, times_s, hints, notify) if chosen is None else chosen
    name, wave = _name(table, taken), table.numbers(taken)
    wave[np.isinf(wave)] = np.nan
    if np.isnan(wave).all():
        raise InputError(path, f"the waveform column has no values; fill it, or {hints.column}")
    if times_s is None:
        raise InputError(path, f"has no timestamps; add a timestamp column, or {hints.rate}")
    if fs_hz is None:
        order = _time_order(table, times_s, notify)
        times_s, wave = _spread_coarse_clock(times_s[order]), wave[order]
        if math.isnan(sample_rate_hz(times_s)):
            cause = f"no two samples lie within {MAX_BRIDGED_S} s, too few for a pulse"
            raise InputError(path, f"{cause}; check the timestamps and their unit")
    if holds_rate(wave, times_s):
        cause = f"column '{name}' changes slowly, like a heart rate, and is not a pulse waveform"
        if chosen is None:
            raise InputError(path, f"{cause}; export the waveform itself, or {hints.column}")
        notify(cause)
    return NamedWave(times_s, wave, name)


def write_wave(path: str | Path, times_s: Wave, wave: Wave, overwrite: bool = False) -> None:
    """Write a waveform as `timestamp,bvp` CSV rows, losslessly, with an empty field for NaN."""
    samples = zip(map(float, times_s), map(float, wave), strict=True)
    with atomic_output(path, overwrite) as partial, partial.open("w", newline="") as file:
        file.write("timestamp,bvp\n")
        file.writelines(
            f"{at_s},{value if math.isfinite(value) else ''}\n" for at_s, value in samples
        )


def write_rates(path: str | Path, series: RateSeries, overwrite: bool = False) -> None:
    """Write `timestamp,hr_bpm,low_bpm,high_bpm,reliable` CSV rows, with an empty field for NaN."""
    with atomic_output(path, overwrite) as partial, partial.open("w", newline="") as file:
        file.write("timestamp,hr_bpm,low_bpm,high_bpm,reliable\n")
        for at_s, *rates_bpm, reliable in zip(*astuple(series), strict=True):
            cells = ",".join(f"{bpm:.2f}" if math.isfinite(bpm) else "" for bpm in rates_bpm)
            file.write(f"{at_s:.3f},{cells},{'true' if reliable else 'false'}\n")


def _read_samples(path: Path) -> tuple[Table, StatedClock | None]:
    if is_array_file(path):
        return stated_clock(read_array(path))
    text = read_text(path)
    table = read_rows(path, text) or parse_table(path, text, TIME_NAMES + WAVE_NAMES)
    table, stated = stated_clock(table)
    return (table, stated) if stated else commented_clock(table, text)


def _name(table: Table, column: int) -> str:
    return (table.header[column] if table.header else "") or str(column + 1)


def _even_times_s(table: Table, fs_hz: float) -> Wave:
    if not SAMPLE_RATES_HZ[0] <= fs_hz < math.inf:
        cause = f"a sample rate of {fs_hz:g} Hz is too low for a pulse; give 4 or more"
        raise InputError(table.path, cause)
    return np.arange(len(table.rows)) / fs_hz


def _clock_times_s(table: Table, clocks: list[int], notify: Callable[[str], None]) -> Wave:
    """The steadiest clock's times, set to the date of the first clock that has one.

    A sensor's own clock is even, but starts anywhere. The phone's has the date, but stamps the
    samples as they arrive.
    """
    readings, refusals = [], []
    for column in clocks:
        try:
            readings.append(table.times_s(column))
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    for refusal in refusals:
        notify(f"ignored one of its time columns: {refusal.cause}")
    # A sensor may count ticks of any length, whose unit was then guessed wrongly.
    if dates := [each for each in readings if np.any(each > UNIX_TIMES_S[0])]:
        in_step = [each for each in readings if _keeps_pace(each, dates[0])]
        if len(in_step) < len(readings):
            notify("ignored one of its time columns: it disagrees with the one that has a date")
        readings = in_step
    steadiest = min(readings, key=_unevenness_s)
    for times_s in readings:
        dated = (times_s > UNIX_TIMES_S[0]) & np.isfinite(times_s) & np.isfinite(steadiest)
        if dated.any():
            return steadiest + np.median(times_s[dated] - steadiest[dated])
    return steadiest


def _keeps_pace(times_s: Wave, dates_s: Wave) -> bool:
    """Whether two clocks span the same time, but for drift and the dates' own coarseness."""
    both = np.isfinite(times_s) & np.isfinite(dates_s)
    if len(ticks_s := np.unique(dates_s[both])) < 3:
        return True
    slack_s = MAX_CLOCK_DRIFT * np.ptp(ticks_s) + 2 * np.diff(ticks_s).max()
    return bool(abs(np.ptp(times_s[both]) - np.ptp(ticks_s)) <= slack_s)


def _unevenness_s(times_s: Wave) -> float:
    steps_s = np.diff(times_s[np.isfinite(times_s)])
    if 2 * len(steps_s) < len(times_s) or not steps_s.any():
        return math.inf
    return float(np.abs(steps_s - np.median(steps_s)).mean())


def _wave_column(
    table: Table,
    clocks: list[int],
    times_s: Wave | None,
    hints: Hints,
    notify: Callable[[str], None],
) -> int:
    """The column that holds the pulse wave. A choice that its name alone did not make is told."""
    best = wave_columns(table, clocks, times_s)
    if len(best) != 1:
        found = ", ".join(table.header[:12]) or f"{table.width} unnamed columns"
        cause = f"cannot determine which column is the pulse waveform (found {found})"
        raise InputError(table.path, f"{cause}; name it bvp, or {hints.column}")
    named = table.find(*WAVE_NAMES)
    if best[0] != named and table.width > len(clocks) + 1:
        reason = "" if named is None else f", since '{table.header[named]}' does not look like one"
        taken = f"using column '{_name(table, best[0])}' as the pulse waveform{reason}"
        notify(f"{taken}; for another, {hints.column}")
    return best[0]


def _time_order(table: Table, times_s: Wave, notify: Callable[[str], None]) -> np.ndarray:
    """The rows in order of time. Newest first is fine; a clock that starts again is not."""
    timed = np.flatnonzero(np.isfinite(times_s))
    if untimed := len(times_s) - len(timed):
        first = table.lines[int(np.argmin(np.isfinite(times_s)))]
        notify(f"skipped {untimed} row(s) without a timestamp, first on line {first}")
    steps_s = np.diff(times_s[timed])
    if np.sum(steps_s < 0) > np.sum(steps_s > 0):
        steps_s = -steps_s
    if np.any(steps_s < -MAX_STEP_BACK_S) or np.sum(steps_s < 0) > len(steps_s) / 4:
        row = int(timed[np.argmin(steps_s) + 1])
        raise table.refusal(
            row, "timestamps go backward; keep one recording per file, sorted by time"
        )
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


keep_old_names(__name__)
