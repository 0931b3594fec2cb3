"""Find a table's delimiter, its header and its rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rppg_jax.tables.cells import MISSING, is_value, split_name
from rppg_jax.tables.table import Table
from rppg_jax.tables.text import read_text
from rppg_jax.utils.errors import InputError

SPACES = " "
ONE_COLUMN = "\0"  # Never in the text, so it splits nothing.
SAMPLE_LINES = 200
_NUMBER = re.compile(r"[-+]?(\d*[.,])?\d+(e[-+]?\d+)?|nan", re.IGNORECASE)
# A row that begins with two names, or a time, in single quotes, as PhysioNet writes them.
_SINGLE_QUOTED = re.compile(r"""[\s"]*('[^']*'["\s]*[,;\t|]["\s]*'[^']*'|'[\[ ]*\d+:\d[^']*')""")
_JSON_COMMENT = re.compile(r'^"?# *\{.*', re.MULTILINE)
_TIME_NAME = re.compile(r"time|elapsed|interval", re.IGNORECASE)
_TIME_UNIT = re.compile(
    r"[(\[]?([\d.]+ )?([mun]?s|m?[sS]ec(ond)?s?|min(utes)?|hours|(y+\S+ )?h+:mm.*)[)\]]?"
)

Row = tuple[int, list[str]]  # Its line in the file, and its cells.


def read_table(path: str | Path, expect: Sequence[str] = ()) -> Table:
    """Read a delimited text file, detecting its delimiter and header.

    Args:
        path: The file.
        expect: Column names, at least one of which is likely to be in the header. They distinguish
            the header from a title when the rows are text too.
    """
    return parse_table(Path(path), read_text(Path(path)), expect)


def parse_table(path: Path, text: str, expect: Sequence[str] = ()) -> Table:
    """`read_table`, for a file whose text has been read."""
    text = _JSON_COMMENT.sub("", text)  # Its commas would make it a header.
    delimiter = _delimiter(text)
    try:
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(path, f"is not a readable table ({error}); check its quotes") from None
    header, start = _header([cells for _, cells in rows[:SAMPLE_LINES]], expect)
    body = [row for row in rows[start:] if row[1] != header and not _is_comment(row[1])]
    if header and len(body) > 1 and _is_units_row(body[0][1], header, body[1][1]):
        units = itertools.zip_longest(header, body.pop(0)[1][: len(header)], fillvalue="")
        header = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in units]
    if not body:
        raise InputError(path, "has no rows of data")
    return _rectangle(path, header, body, delimiter)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        for number, line in enumerate(text.split("\n"), 1):
            if cells := re.findall(r"[^\s#]\S*(?:\s[(\[]\S*)?|^#", line):
                yield number, cells
        return
    lines = io.StringIO(text).readlines()
    single = any(_SINGLE_QUOTED.match(line) for line in lines[:SAMPLE_LINES])
    quote = "'" if single and '"' not in text else '"'  # A spreadsheet adds its own around them.
    reader = csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    for untrimmed in reader:
        cells = [cell.strip().strip("'") if single else cell.strip() for cell in untrimmed]
        # A lone "" is how CSV writers keep a missing value in a single column.
        if any(cells) or lines[reader.line_num - 1].strip() == '""':
            yield reader.line_num, cells


def _delimiter(text: str) -> str:
    """The mark that splits the most lines into equally many cells."""
    filled = (line for line in io.StringIO(text) if line.strip())
    lines = list(itertools.islice(filled, SAMPLE_LINES))
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"\s]|\t)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    agreeing = {mark: max(_row_widths(lines, mark).values(), default=0) for mark in "\t;|,"}
    best = max(agreeing, key=agreeing.__getitem__)
    spaced = sum(map(_is_spaced_numbers, lines))
    if spaced > len(lines) / 3 and (best == "," or spaced > agreeing[best]):
        return SPACES
    # Rows may leave out their empty last cells: they differ in length, but still hold the mark.
    marked = _row_widths(lines, best).total()
    if marked <= len(lines) / 3 or (best == "," and _one_column_of_decimals(lines)):
        return ONE_COLUMN
    return best


def _is_spaced_numbers(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and all(_NUMBER.fullmatch(word) for word in words)


def _row_widths(lines: Iterable[str], mark: str) -> Counter[int]:
    """Of the rows that `mark` splits, how many have each number of cells."""
    try:
        rows = list(csv.reader(lines, delimiter=mark, skipinitialspace=True))
    except csv.Error:
        return Counter()
    return Counter(len(row) for row in rows if len(row) > 1)


def _one_column_of_decimals(lines: Sequence[str]) -> bool:
    """Whether a one-word header stands over cells such as 0,53, and they do not rise like times."""
    filled = [line for line in lines[1:] if line.strip().strip('"').lower() not in MISSING]
    pairs = [re.fullmatch(r"\s*(-?\d+)(?:,\d+)?\s*", line) for line in filled]
    wholes = [int(pair[1][:30]) for pair in pairs if pair]
    return "," not in lines[0] and len(wholes) == len(pairs) and wholes != sorted(wholes)


def _is_comment(cells: Sequence[str]) -> bool:
    """A remark or a Markdown fence; not a row that begins with #N/A or with a name like #12."""
    if cells[0].lower() in MISSING or not cells[0].startswith(("#", "```")):
        return False
    return _filled_width(cells) == 1 or cells[0][1:2] in ("", " ")


def _is_data(cells: Sequence[str]) -> bool:
    return all(is_value(cell) or cell.lower() in MISSING for cell in cells)


def _is_units_row(cells: Sequence[str], header: Sequence[str], below: Sequence[str]) -> bool:
    wordy = not any(map(is_value, cells)) and not _is_data(cells)
    return (wordy and _is_data(below)) or _gives_time_unit(cells, header)


def _gives_time_unit(cells: Sequence[str], above: Sequence[str]) -> bool:
    """Whether a row has "seconds" or the like under "Elapsed time", and so is not the header."""
    pairs = zip(cells, above, strict=False)
    return any(_TIME_UNIT.fullmatch(cell) and _TIME_NAME.search(name) for cell, name in pairs)


def _filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _header(top: Sequence[list[str]], expect: Sequence[str]) -> tuple[list[str], int]:
    """The header row, empty if there is none, and the index of the first row below it."""
    if not top:
        return [], 0
    width = Counter(map(_filled_width, reversed(top))).most_common(1)[0][0]
    data = (i for i, cells in enumerate(top) if len(cells) >= min(width, 2) and _is_data(cells))
    first_data = next(data, len(top))
    # A title has one cell, however many commas pad it out.
    wide = [index for index in range(first_data) if _filled_width(top[index]) >= min(width, 2)]
    wide = [i for i in wide if not (i - 1 in wide and _gives_time_unit(top[i], top[i - 1]))]
    expected = {split_name(name)[0] for name in expect}
    named = [i for i in wide if any(split_name(cell)[0] in expected for cell in top[i])]
    named = [i for i in named if _filled_width(top[i]) >= width] or named
    if named:
        index = named[-1] if first_data < len(top) else named[0]
    elif first_data < len(top):
        if not wide or any(map(is_value, top[wide[-1]][:1])):
            return [], wide[-1] if wide else first_data
        index = wide[-1]
    else:
        index = next((i for i in wide if _filled_width(top[i]) >= width), 0)
        if any(map(is_value, top[index])):
            return [], index
    return top[index], index + 1


def _rectangle(path: Path, header: list[str], body: list[Row], delimiter: str) -> Table:
    """The table with short rows filled up, and without columns that are empty and unnamed."""
    if header and header[0].startswith("#"):  # As numpy.savetxt writes it.
        name = header[0].lstrip("# ")
        header = header[1:] if delimiter == SPACES and not name else [name, *header[1:]]
    widths = [_filled_width(cells) for _, cells in body]
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    width = len(header) or usual
    for (line, _), filled in zip(body, widths, strict=True):
        if filled > width:
            hint = "quote fields that contain the delimiter, or separate with semicolons"
            raise InputError(path, f"line {line}: has {filled} fields, not {width}; {hint}")
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    kept = [i for i in range(width) if (header and header[i]) or any(row[i] for row in rows)]
    if len(kept) < width:
        rows = [[row[i] for i in kept] for row in rows]
    names = tuple(header[i] for i in kept) if header else ()
    return Table(path, names, rows, [line for line, _ in body], delimiter)
