"""Which of a table's columns are clocks and which is the pulse wave, by name and by content."""

import contextlib
from collections.abc import Collection, Sequence

import numpy as np

from rppg_jax.tables.cells import is_time_unit, name_words, split_name
from rppg_jax.tables.table import Table, Values
from rppg_jax.utils.errors import InputError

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
_SURE_NAMES = ("bvp", "ppg", "rppg", "wave", "waveform", "pleth")
WAVE_NAMES = (*_SURE_NAMES, "signal", "pulse", "value")
_RATE_NAMES = ("hr", "bpm", "heartrate")
# Columns that are neither, and never taken for the wave by elimination alone.
OTHER_NAMES = ("", "index", "frame", "sample", "n", *_RATE_NAMES, "spo2")

# Words within longer names, such as "Phone timestamp", "ppg_raw" and "PPG quality".
_TIME_WORDS = {*TIME_NAMES, "clock", "epoch", "unix", "utc", "sec", "millis", "micros", "timer"}
_TIME_WORDS = _TIME_WORDS - {"t"} | {"timestampsync"}
_WAVE_WORDS = {*_SURE_NAMES, "plethysmogram", "photoplethysmogram", "pulsewave"}
# These rise evenly, but in no unit of time.
_COUNTER_WORDS = {"counter", "count", "sequence", "seq", "packet", "tick", "ticks"}
# Steps and breaths are steady rhythms too, and would pass for a pulse.
_MOTION_WORDS = {"acc", "accel", "acceleration", "accelerometer", "gyro", "gyroscope"}
_MOTION_WORDS |= {sensor + axis for sensor in ("a", "acc", "g", "gyro") for axis in "xyz"}
_MOTION_WORDS |= {"resp", "respiration"}
_OTHER_WORDS = {
    *_MOTION_WORDS,
    *("hr", "pr", "bpm", "rate", "ibi", "rr", "pi", "quality", "confidence", "peak", "peaks"),
    *("ecg", "ekg", "ii", "eda", "gsr", "temp", "temperature", "ambient"),
    *("x", "y", "z", "bar", "index", "counter", "status", "battery"),
}

RATES_BPM = (25.0, 250.0)
# A pulse wave changes many times a beat, and turns twice a beat, even at 30 bpm.
MAX_HOLD_S, MAX_CYCLE_S = 0.3, 2.2


def clock_columns(table: Table, wave: int | None) -> list[int]:
    """The columns that may hold the times. `wave` is the wave's column, if that is known."""
    if (named := table.find(*TIME_NAMES)) is not None:
        return [named]
    free = _free_columns(table, [wave])
    units = [at for at, name in enumerate(table.header) if is_time_unit(name)]
    worded = [at for at in free if at in units or _words(table, at) & _TIME_WORDS]
    worded = [at for at in worded if _runs_one_way(table, at)]
    if worded or len(free) <= (wave is None) or (table.width != 2 and table.header):
        return worded
    uncounted = [at for at in free if not _words(table, at) & _COUNTER_WORDS]
    one_way = [at for at in uncounted if _runs_one_way(table, at)]
    # Rates climb too.
    return sorted(one_way, key=lambda at: _within_rates(_numbers(table, at)))[:1]


def wave_columns(table: Table, clocks: Collection[int], times_s: Values | None) -> list[int]:
    """The columns with the best claim to be the pulse wave; the choice is plain if there is one."""
    named, free = table.find(*WAVE_NAMES), _free_columns(table, clocks)
    if named is None and all(np.isnan(_numbers(table, at)).all() for at in free):
        # HeartPy calls its wave "hr".
        rates = [at for at, name in enumerate(table.header) if split_name(name)[0] in _RATE_NAMES]
        waves = [at for at in rates if _swings(table.numbers(at), times_s)]
        if waves := [at for at in waves if not _within_rates(table.numbers(at))]:
            return waves
    if named is None and len(free) == 1:
        is_motion = table.width > len(clocks) + 1 and _words(table, free[0]) & _MOTION_WORDS
        return [] if is_motion else free
    sure = named is not None and split_name(table.header[named])[0] in _SURE_NAMES

    def swinging(columns: Sequence[int]) -> list[int]:
        return [at for at in columns if _swings(_numbers(table, at), times_s)]

    others = [at for at in free if at != named and not _words(table, at) & _OTHER_WORDS]
    worded = [at for at in others if _words(table, at) & _WAVE_WORDS]
    if named is None:
        return swinging(worded) or worded or swinging(others)
    values = table.numbers(named)
    if _swings(values, times_s):
        # Oximeters call their rate "pulse", and some smooth it until it swings a little.
        # "signal" may be its strength, so one column that is plainly a pulse comes first.
        plain = [] if sure else swinging(worded)
        return plain if len(plain) == 1 or (plain and _within_rates(values)) else [named]
    vague = [at for at in others if split_name(table.header[at])[0] in WAVE_NAMES]
    return swinging(worded) or swinging(vague) or ([] if sure else swinging(others)) or [named]


def holds_rate(values: Values, times_s: Values) -> bool:
    """Whether a column is a heart rate or the like, which changes too slowly to be a wave."""
    known = np.isfinite(values) & np.isfinite(times_s)
    if not known.any() or np.ptp(times_s[known]) < 2 * MAX_CYCLE_S or not np.ptp(values[known]):
        return False
    return _within_rates(values) and not _swings(values, times_s)


def _within_rates(values: Values) -> bool:
    readings = values[np.isfinite(values) & (values != 0)]  # Devices write 0 until they have one.
    inside = (readings >= RATES_BPM[0]) & (readings <= RATES_BPM[1])
    return bool(inside.sum() > 0.9 * len(readings))


def _swings(values: Values, times_s: Values | None) -> bool:
    """Whether the values rise and fall as often as a pulse; without times, whether they vary."""
    known = np.isfinite(values) if times_s is None else np.isfinite(values) & np.isfinite(times_s)
    if len(np.unique(values[known])) < 3:
        return False
    if times_s is None:
        return True
    rises = np.diff(values[known])
    changes_s, rises = times_s[known][1:][rises != 0], rises[rises != 0]
    turns_s = changes_s[1:][np.diff(rises > rises.mean())]  # The mean is the drift.
    if len(turns_s) < 3:
        return False
    hold_s, cycle_s = np.abs(np.diff(changes_s)), np.abs(turns_s[2:] - turns_s[:-2])
    return bool(np.median(hold_s) <= MAX_HOLD_S and np.median(cycle_s) <= MAX_CYCLE_S)


def _free_columns(table: Table, taken: Collection[int | None]) -> list[int]:
    others = {at for at, name in enumerate(table.header) if split_name(name)[0] in OTHER_NAMES}
    return [at for at in range(table.width) if at not in others and at not in taken]


def _words(table: Table, column: int) -> set[str]:
    """The words of a column's name, without the number in "ppg1"."""
    words = name_words(table.header[column]) if table.header else []
    return {word.rstrip("0123456789") for word in words}


def _numbers(table: Table, column: int) -> Values:
    """The numbers of a column that was not asked for, and so may be text: then all NaN."""
    with contextlib.suppress(InputError):
        return table.numbers(column)
    return np.full(len(table.rows), np.nan)


def _runs_one_way(table: Table, column: int) -> bool:
    """Whether a column behaves as times do."""
    if ":" in table.rows[0][column]:
        return True
    steps = np.diff(_numbers(table, column) if table.width > 2 else table.numbers(column))
    steps = steps[np.isfinite(steps)]
    return bool(abs(steps.sum()) > 0.5 * np.abs(steps).sum())
