"""The aligned copy of a dataset."""

from typing import Literal

import numpy as np

from data_tools.audit.candidates import Shift
from data_tools.audit.offset import Offset
from data_tools.prepare.reference import wave_at
from rppg_jax.data.dataset import DatasetWriter, Recording
from rppg_jax.eval.sampling import Wave

Action = Literal["shifted", "in_step", "left"]

# Resampling blurs the reference a little and costs it a frame; a smaller offset is not worth that.
IN_STEP_S = 0.01


def in_step(offset: Offset) -> bool:
    return abs(offset.offset_s) <= IN_STEP_S and not offset.drift_ppm and not offset.inverted


def aligned_reference(times_s: Wave, bvp: Wave, shift: Shift) -> Wave:
    """The reference at what each frame shows; NaN where it was not recorded."""
    elapsed_s = times_s - times_s[0]
    moved = wave_at(elapsed_s, bvp, shift.applied_to(elapsed_s))
    # Mirrored within its own range, so that it keeps its units.
    return np.nanmin(bvp) + np.nanmax(bvp) - moved if shift.inverted else moved


def copy_aligned(writer: DatasetWriter, recording: Recording, offset: Offset) -> Action:
    """Copy a recording, with its reference moved only if the offset is sure."""
    # A split by subject depends on who else is in the file, so it is written down.
    attributes = {"split": recording.attributes["split"], "aligned": offset.status == "sure"}
    if offset.status != "sure" or in_step(offset):
        writer.copy(recording, attributes=attributes)
        return "in_step" if offset.status == "sure" else "left"
    attributes |= {
        "removed_offset_s": offset.offset_s,
        "removed_drift_ppm": offset.drift_ppm,
        "removed_inversion": offset.inverted,
    }
    bvp = aligned_reference(recording.times_s, recording.bvp, offset.shift)
    writer.copy(recording, bvp=bvp, attributes=attributes)
    return "shifted"
