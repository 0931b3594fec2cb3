"""What commands print: strict JSON, aligned tables, one-line errors."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

BAD_INPUT = 2


def report_error(error: InputError) -> None:
    notice(f"rppg: {error}")


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _plain(dataclasses.asdict(value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_json(value: Any) -> None:
    """One object on one line, with null for NaN."""
    print(json.dumps(_plain(value), allow_nan=False), flush=True)


def format_cell(value: Any) -> str:
    value = _plain(value)
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:z.2f}" if isinstance(value, float) else str(value)


def print_fields(fields: Mapping[str, Any]) -> None:
    """Print one name and its value per line, aligned."""
    width = max(map(len, fields))
    print("\n".join(f"{name:<{width}}  {format_cell(value)}" for name, value in fields.items()))


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print an aligned table whose columns are the first row's keys."""
    header = list(rows[0])
    lines = [header, *([format_cell(row.get(key)) for key in header] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = ["<" if isinstance(rows[0][key], str) else ">" for key in header]
    for line in lines:
        cells = zip(line, aligns, widths, strict=True)
        print("  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip())
