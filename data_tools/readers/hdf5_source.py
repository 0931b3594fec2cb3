"""The HDF5 files of SCAMPS and COHFACE. `rppg_jax.data.hdf5.array` follows no link out of them."""

from pathlib import Path

import h5py

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file


def open_source(path: Path) -> h5py.File:
    try:
        # Downloads often lie on read-only or network mounts, which refuse locks.
        return h5py.File(require_file(path), "r", locking=False)
    except OSError:
        raise InputError(path, "is truncated, damaged, or not HDF5; download it again") from None
