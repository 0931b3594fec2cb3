"""Errors by attribute, such as skin tone and motion."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rppg_jax.eval import RecordingScore
from rppg_jax.eval.scores import NO_VALUE
from rppg_jax.report.entries import Entry, scored_rows
from rppg_jax.report.statistics import Estimate, mae_bpm
from rppg_jax.utils.errors import InputError, suggest

MAX_GROUPS = 12
MAX_UNASKED = 12
RATE_EDGES_BPM = (60.0, 90.0, 120.0)
NOT_A_CONDITION = {"subject", "path", "source_path", "simulated", "date"}

# A group's place in the order, and its name.
Group = tuple[Any, str]


class Cell(NamedTuple):
    mae_bpm: Estimate
    scored: int
    skipped: int


class Breakdown(NamedTuple):
    """For each group in order, a cell for each result."""

    name: str
    groups: dict[str, list[Cell]]


def breakdowns(entries: Sequence[Entry], keys: Sequence[str], seed: int) -> list[Breakdown]:
    """By each of `keys`, and by all of them together.

    Given none, by what sorts recordings into a few groups, and by rate.
    """
    values: dict[str, list[Any]] = defaultdict(list)
    for entry in entries:
        for row in entry.scores.recordings:
            for key, value in row.attributes.items():
                values[key].append(value)
    for key in keys:
        if key not in values:
            hint = suggest(key, values) if values else "leave out --by"
            raise InputError("--by", f"no recording has the attribute '{key}'; {hint}")
    if not any(scored_rows(entry.scores) for entry in entries):
        return []
    groupings = {key: _grouping(key, values[key]) for key in keys or _conditions(entries, values)}
    found = [_breakdown(key, entries, group, seed) for key, group in groupings.items()]
    if keys and len(groupings) > 1:

        def combined(row: RecordingScore) -> Group:
            parts = tuple(group(row) for group in groupings.values())
            return parts, ", ".join(name for _, name in parts)

        return [*found, _breakdown(", ".join(groupings), entries, combined, seed)]
    by_rate = _breakdown(
        "true rate (bpm)", entries, lambda row: _band(row.true_bpm, RATE_EDGES_BPM), seed
    )
    return found if keys or len(by_rate.groups) < 2 else [*found, by_rate]


def _conditions(entries: Sequence[Entry], values: dict[str, list[Any]]) -> list[str]:
    """Attributes with a few values; not measurements, which differ in every recording."""
    most = max(len(entry.scores.recordings) for entry in entries)

    def is_condition(key: str) -> bool:
        count = len(set(map(str, values[key])))
        measured = count >= most and any(isinstance(value, float) for value in values[key])
        return key not in NOT_A_CONDITION and 2 <= count <= MAX_GROUPS and not measured

    return sorted(filter(is_condition, values))[:MAX_UNASKED]


def _grouping(key: str, values: Sequence[Any]) -> Callable[[RecordingScore], Group]:
    """By value, or by quartile if the values are many numbers."""
    numbers = {value for value in values if _is_number(value)}
    banded = len(numbers) > MAX_GROUPS and key != "subject"
    quartiles = np.percentile(list(filter(_is_number, values)), (25, 50, 75)) if banded else ()
    edges = sorted({float(f"{edge:.4g}") for edge in quartiles})

    def group(row: RecordingScore) -> Group:
        value = row.attributes.get(key)
        if value is None:
            return np.inf, NO_VALUE
        if _is_number(value):
            return _band(value, edges) if banded else (value, str(value))
        return (int(value) if str(value).isdecimal() else np.finfo(float).max), str(value)

    return group


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and bool(np.isfinite(value))


def _band(value: float, edges: Sequence[float]) -> Group:
    if np.isnan(value):
        return np.inf, NO_VALUE
    between = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(edges)]
    at = int(np.searchsorted(edges, value, side="right"))
    return at, [f"under {edges[0]:g}", *between, f"{edges[-1]:g} and over"][at]


def _breakdown(
    name: str, entries: Sequence[Entry], group: Callable[[RecordingScore], Group], seed: int
) -> Breakdown:
    members: dict[Group, list[list[RecordingScore]]] = defaultdict(lambda: [[] for _ in entries])
    for at, entry in enumerate(entries):
        for row in entry.scores.recordings:
            if row.name in entry.label_digests:  # Of the others, nothing but the name is known.
                members[group(row)][at].append(row)

    def cell(rows: Sequence[RecordingScore]) -> Cell:
        skipped = sum(row.skipped is not None for row in rows)
        return Cell(mae_bpm(rows, seed), len(rows) - skipped, skipped)

    return Breakdown(name, {key[1]: list(map(cell, members[key])) for key in sorted(members)})
