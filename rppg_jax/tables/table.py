"""A table's columns as text, numbers or times."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float64

from rppg_jax.tables.cells import (
    LONG_UNITS_S,
    PER_SECOND,
    bare_number,
    name_words,
    parse_moment_s,
    parse_number,
    split_name,
)
from rppg_jax.tables.text import UNDECODED
from rppg_jax.utils.errors import InputError, suggest

Column = int | str
Values = Float64[np.ndarray, "row"]

# Pulse and video are sampled in this range. It spans under 1000 to 1, so only one unit can fit.
SAMPLE_RATES_HZ = (4.0, 2500.0)
# Windows counts ticks of 100 ns: .NET from the year 1, and file times from 1601. Here is 1970.
TICKS_PER_SECOND, _UNIX_EPOCH_TICKS = 10**7, (621_355_968 * 10**9, 116_444_736 * 10**9)
_DAY_S = 86_400


@dataclass(frozen=True)
class Table:
    """A parsed text table: rows of equal length, with whitespace trimmed from each field.

    Columns are addressed by name, or by index from 0.

    Attributes:
        header: The columns' names as written; empty if the file has none.
        lines: Each row's line in the file, for messages.
    """

    path: Path
    header: tuple[str, ...]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0]) if self.rows else len(self.header)

    def find(self, *names: str) -> int | None:
        """Return the index of the first of these names that is a column, ignoring case and unit."""
        for name in names:
            for simplify in (str.casefold, lambda text: split_name(text)[0]):
                found = [i for i, own in enumerate(self.header) if simplify(own) == simplify(name)]
                if len(found) > 1:
                    raise InputError(self.path, f"has {len(found)} columns '{name}'; keep only one")
                if found:
                    return found[0]
        return None

    def index(self, column: Column) -> int:
        """Return a column's index like `find`, but raise `InputError` if it is missing."""
        if isinstance(column, int):
            if not -self.width <= column < self.width:
                raise InputError(self.path, f"has no column {column + 1}, only {self.width}")
            return column
        if (found := self.find(column)) is None:
            hint = suggest(column, self.header) if self.header else "add a header row"
            raise InputError(self.path, f"has no column '{column}'; {hint}")
        return found

    def texts(self, column: Column) -> list[str]:
        """Return a column's values as strings."""
        cells = self._cells(column)
        for row, cell in enumerate(cells):
            if UNDECODED in cell:
                raise self.refusal(row, f"'{cell}' is not UTF-8; save the file as UTF-8")
        return cells

    def numbers(self, column: Column) -> Values:
        """Return a column's values as numbers, with NaN for empty fields."""
        cells = self._cells(column)
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells])
        cells = [bare_number(cell) for cell in cells]
        parse = functools.partial(parse_number, decimal=self._decimal_mark(cells))
        return self._parse(cells, parse, "is not a number; fix it, or leave the field empty")

    def matrix(self) -> Float64[np.ndarray, "row column"]:
        """Return the whole table as an array of numbers."""
        return np.stack([self.numbers(column) for column in range(self.width)], axis=1)

    def times_s(self, column: Column, unit: str | None = None) -> Values:
        """The column's times in seconds, from dates or from numbers in s, ms, us, ns or .NET ticks.

        The unit is `unit`, else the one in the column's name, else the one that the steps imply.
        """
        cells = self._cells(column)
        if any(":" in cell for cell in cells[:100]):
            hint = "is not a time; write seconds, or ISO dates such as 2024-01-31T09:30:00.033"
            return _past_midnight(self._parse(cells, parse_moment_s, hint))
        values = self.numbers(column)
        name = self.header[self.index(column)] if self.header else ""
        last_word = "".join(name_words(name)[-1:])
        if unit is None and last_word in LONG_UNITS_S:
            return values * LONG_UNITS_S[last_word]
        if unit is None and (tick := re.search(r"\((\d*\.\d+) sec\)", name)):
            return values * float(tick[1])  # PhysioNet's "sample interval (0.008 sec)".
        unit = unit or split_name(name)[1]
        if unit is None and (zero := _zero_tick(values, name)) is not None:
            return (values - zero) / TICKS_PER_SECOND
        per_second = PER_SECOND[unit or self._implied_unit(values)]
        if all(cell.isdecimal() and len(cell) < 30 for cell in cells):
            # Epoch nanoseconds do not fit a float: divide first, and round once.
            return np.array([int(cell) / per_second for cell in cells])
        return values / per_second

    def refusal(self, row: int, cause: str) -> InputError:
        """Build the `InputError` for a problem in one row, naming its line."""
        return InputError(self.path, f"line {self.lines[row]}: {cause}")

    def _cells(self, column: Column) -> list[str]:
        index = self.index(column)
        return [row[index] for row in self.rows]

    def _parse(self, cells: list[str], parse: Callable[[str], float], complaint: str) -> Values:
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = parse(cell)
            except (ValueError, OverflowError):
                raise self.refusal(row, f"{cell[:40]!r} {complaint}") from None
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        if not with_comma:
            return "."
        for cell in (cells[row] for row in with_comma):
            if "." in cell:
                return max(".,", key=cell.rfind)
            try:
                parse_number(cell, ".")
            except ValueError:
                return ","
            if cell.count(",") > 1:
                return "."
        # Each comma stands before three digits, as in 1,234.
        if any("." in cell for cell in cells):
            return "."
        if self.delimiter == ";":
            return ","
        cause = "may hold a decimal comma or a thousands separator; write it with neither"
        raise self.refusal(with_comma[0], f"'{cells[with_comma[0]]}' {cause}")

    def _implied_unit(self, values: Values) -> str:
        values = np.sort(values[np.isfinite(values)])
        if len(values) < 2:
            raise InputError(self.path, "has fewer than two timestamps; give a longer recording")
        if values[-1] < 1e9 and np.all(values % 1 == 0) and np.median(np.diff(values)) == 1:
            raise InputError(
                self.path,
                "its timestamps increase by 1, so they may count samples or milliseconds; name "
                "the column time_ms, or give the sample rate",
            )
        # Steps are taken over many rows, since times may repeat.
        lag = min(64, len(values) // 2)
        step = float(np.median(values[lag:] - values[:-lag])) / lag
        for unit, per_second in PER_SECOND.items():
            if SAMPLE_RATES_HZ[0] * step <= per_second <= SAMPLE_RATES_HZ[1] * step:
                return unit
        raise InputError(
            self.path,
            f"its timestamps increase by {step:.3g} per row, which is not a plausible sample rate "
            "in s, ms, us or ns; put the unit in the column's name, as in time_s",
        )


def _zero_tick(values: Values, name: str) -> int | None:
    """The count from which to take the times, if they are Windows ticks."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 2:
        return None
    for zero in _UNIX_EPOCH_TICKS:
        if 1e9 < (values[0] - zero) / TICKS_PER_SECOND < 3e9:
            return zero
    # Other devices' ticks are longer, and so come fewer to a sample.
    return 0 if "ticks" in name_words(name) and 8e4 < np.median(np.diff(values)) < 2.5e6 else None


def _past_midnight(times_s: Values) -> Values:
    """Times of day that go on counting where the clock returns to zero."""
    known = np.isfinite(times_s)
    steps_s = np.diff(times_s[known], prepend=times_s[known][:1])
    wraps = (np.abs(np.abs(steps_s) - _DAY_S) < 60) & (times_s[known] < _DAY_S)
    times_s[known] -= _DAY_S * np.cumsum(wraps * np.sign(steps_s))
    return times_s
