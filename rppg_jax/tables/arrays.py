"""A NumPy file of numbers as a table. Nothing in it is ever unpickled."""

import tokenize
from pathlib import Path

import numpy as np

from rppg_jax.tables.table import Table
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file

MAX_VALUES = 12_000_000  # A day of pulse at 60 Hz, with its times.
_HINT = "save a plain array of numbers with numpy.save"


def is_array_file(path: Path) -> bool:
    with require_file(path).open("rb") as file:
        return file.read(6) == np.lib.format.MAGIC_PREFIX or path.suffix.lower() == ".npy"


def read_array(path: Path) -> Table:
    """The array in a .npy file, with its longer axis as the rows. Named fields give a header."""
    try:
        # Mapping reads the header alone, refuses Python objects, and checks the file's length.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TypeError, tokenize.TokenError) as error:
        pickled = "Python objects" in str(error)
        cause = (
            "holds pickled objects, which could run code"
            if pickled
            else "is not a complete .npy file"
        )
        raise InputError(path, f"{cause}; {_HINT}") from None
    names, shape = array.dtype.names or (), array.shape
    if array.size * max(len(names), 1) > MAX_VALUES:
        raise InputError(path, f"holds over {MAX_VALUES:,} values; split it")
    values = array.squeeze()
    if names:
        columns = [values[name] for name in names]
    elif values.ndim == 2:
        columns = list(values if values.shape[0] < values.shape[1] else values.T)
    else:
        columns = [values]
    if not array.size or any(column.ndim != 1 for column in columns):
        raise InputError(
            path, f"has shape {shape}; save one waveform, as (time,) or (time, column)"
        )
    rows = list(zip(*(_cells(path, column) for column in columns), strict=True))
    return Table(path, names, rows, range(1, len(rows) + 1), ",")


def _cells(path: Path, column: np.ndarray) -> list[str]:
    if column.dtype.kind not in "iuf":
        raise InputError(path, f"holds {column.dtype.name} values; {_HINT}")
    return list(map(repr, (column.astype(float) if column.dtype.kind == "f" else column).tolist()))
