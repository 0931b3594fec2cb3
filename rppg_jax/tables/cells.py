"""What the text of one cell means."""

import re
import unicodedata
from datetime import UTC, datetime

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "null", "none", "-", *_SPREADSHEET_ERRORS})
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
LONG_UNITS_S = {"min": 60, "minutes": 60, "hrs": 3600, "hours": 3600}

_UNIT_WORDS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"),
    "us": ("us", "μs", "usec", "micros", "microsec", "microseconds"),
    "ns": ("ns", "nsec", "nanos", "nanoseconds"),
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words}
_NUMBER_MARKS = str.maketrans({"\u2212": "-"} | dict.fromkeys("'\u2019 "))
_VALUE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/eETZ]*(UTC)?|[-+]?[Ii]nf(inity)?")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d*)?)")
# PhysioNet's time of day, and its date if there is one, always with the day first.
_BRACKETED = re.compile(r"\[\s*(\d+:\d\d:\d\d(?:\.\d*)?)(?: (\d\d)/(\d\d)/(\d{4}))?\]")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time, and so not like a column's name."""
    return bool(_VALUE.fullmatch(bare_number(cell)) or _BRACKETED.fullmatch(cell))


def name_words(name: str) -> list[str]:
    """The words of a column's name in lower case: "sensorTime [ns]" has sensor, time and ns."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def split_name(name: str) -> tuple[str, str | None]:
    """A column's name in bare lower case, and its time unit: "Time (ms)" is ("time", "ms")."""
    words = name_words(name)
    if "".join(words[-2:]) in _UNITS:  # As in milliSec.
        words[-2:] = ["".join(words[-2:])]
    unit = _UNITS.get(words[-1]) if words else None
    if unit and len(words) > 1:
        return "".join(words[:-1]), unit
    return "".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name).casefold())), unit


def is_time_unit(name: str) -> bool:
    """Whether a column's name is a unit of time and no more, as BIOPAC's are."""
    return len(whole := "".join(name_words(name))) > 1 and whole in _UNITS | LONG_UNITS_S


def bare_number(cell: str) -> str:
    """A number without typographic minus signs, or spaces and apostrophes between thousands."""
    return unicodedata.normalize("NFKC", cell).translate(_NUMBER_MARKS)


def parse_number(cell: str, decimal: str) -> float:
    """A bare number whose decimal mark is `decimal`. Raises ValueError if it is no such thing."""
    if cell.lower() in MISSING:
        return float("nan")
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        if not _GROUPED[decimal].fullmatch(cell):
            raise ValueError(cell)
        cell = cell.replace(grouping, "")
    return float(cell.replace(",", "."))


def parse_moment_s(cell: str) -> float:
    """Unix seconds of an ISO date (UTC unless it says otherwise), or the seconds in [h:]m:s."""
    if cell.lower() in MISSING:
        return float("nan")
    if bracketed := _BRACKETED.fullmatch(cell):
        time, day, month, year = bracketed.groups()
        cell = f"{year}-{month}-{day}T{time}" if year else time
    if clock := _CLOCK.fullmatch(cell.replace(",", ".")):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    moment = datetime.fromisoformat(cell.upper().replace("/", "-").removesuffix(" UTC"))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
