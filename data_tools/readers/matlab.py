"""MATLAB files up to version 7, which VIPL-HR and MMPD use."""

import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import matlab

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file

MAX_VALUES = 1 << 31  # Five times a full-size MMPD video.
_DAMAGE = (OSError, ValueError, TypeError, IndexError, NotImplementedError, zlib.error)


def read_variables(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of `names` that the file has. No other variable is unpacked."""
    try:
        with require_file(path).open("rb") as file:
            for name, shape, _ in matlab.whosmat(file):
                if name in names and math.prod(shape) > MAX_VALUES:
                    raise InputError(path, f"'{name}' exceeds the limit of {MAX_VALUES:,} values")
            found = matlab.loadmat(file, variable_names=names)
    except (*_DAMAGE, matlab.MatReadError) as error:
        raise InputError(
            path, f"is not a readable MATLAB file ({error}); download it again"
        ) from None
    return {name: found[name] for name in names if name in found}


def read_variable(path: Path, name: str) -> np.ndarray:
    found = read_variables(path, [name])
    if name not in found:
        raise InputError(path, f"has no variable '{name}'; download it again")
    return found[name]
