"""The built-in readers, one a file, and the way to a user's own."""

import dataclasses

from data_tools.reader import Reader
from data_tools.readers import (
    bp4d_plus,
    cohface,
    ibvp,
    manifest,
    mmpd,
    physdrive,
    pure,
    rlap,
    scamps,
    ubfc_phys,
    ubfc_rppg,
    vipl_hr,
)
from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.user_code import is_user_code, load_user_object

READERS = {
    "bp4d+": bp4d_plus.READER,
    "cohface": cohface.READER,
    "ibvp": ibvp.READER,
    "manifest": manifest.READER,
    "mmpd": mmpd.READER,
    "physdrive": physdrive.READER,
    "pure": pure.READER,
    "rlap": rlap.READER,
    "scamps": scamps.READER,
    "ubfc-phys": ubfc_phys.READER,
    "ubfc-rppg": ubfc_rppg.READER,
    "vipl-hr": vipl_hr.READER,
}


def load_reader(layout: str) -> Reader:
    """The reader of that name, or the one in `my_file.py:my_reader`."""
    if not is_user_code(layout):
        if layout not in READERS:
            raise InputError(layout, f"no such layout; {suggest(layout.lower(), READERS)}")
        return READERS[layout]
    reader = load_user_object(layout)
    if not isinstance(reader, Reader):
        raise InputError(
            layout, "is not a reader; define it as data_tools.reader.Reader(find, read)"
        )
    # One reader is written for one dataset, so all that it reads is one set of people.
    file_and_name = layout.replace("\\", "/").rpartition("/")[2]
    return dataclasses.replace(reader, cohort=reader.cohort or file_and_name)
