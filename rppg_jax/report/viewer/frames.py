"""The face video behind a result, read from its dataset a second at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt8

from rppg_jax.data import hdf5
from rppg_jax.data.recording import FRAME_KEYS, Recording
from rppg_jax.data.result import ResultRecording, result_header
from rppg_jax.eval.agreement import pearson_r
from rppg_jax.eval.recording import MAX_GRID_HZ
from rppg_jax.eval.sampling import Wave
from rppg_jax.report.entries import dataset_link
from rppg_jax.report.traces import read_waves
from rppg_jax.utils.errors import InputError
from rppg_jax.video.resize import area_resize

MAX_SIDE_PX = 256
READ_BYTES = 16 << 20


@dataclass(frozen=True)
class FaceVideo:
    """Where a recording's frames lie, and the size at which they are shown.

    Attributes:
        rows: The stored row of the frame at each of `times_s`.
    """

    dataset: Path
    group_key: str
    times_s: Wave
    rows: Int[np.ndarray, "time"]
    height: int
    width: int


def find_video(result: Path, name: str) -> FaceVideo:
    """Raises an InputError that says why there is none."""
    dataset = result_header(result).dataset
    if dataset is None:
        cause = f"its dataset {dataset_link(result) or 'file'} was not found"
        raise InputError(result.name, f"{cause}; put it beside this file")
    with hdf5.open_file(dataset, "dataset") as file:
        group = next((group for found, group in hdf5.groups(file) if found == name), None)
        if group is None:
            raise InputError(dataset.name, "this dataset no longer holds the recording")
        recording = Recording(name, group)
        times_s, kept = hdf5.read_times(group)
        times_s = times_s - times_s[:1]
        if not _is_same(read_waves(result, name), times_s, recording.bvp):
            raise InputError(dataset.name, "this dataset has changed; evaluate it again")
        size = recording.frame_sizes["rgb"]
        height, width = (max(round(side * min(MAX_SIDE_PX / max(size), 1)), 1) for side in size)
        rows = np.flatnonzero(kept)
        return FaceVideo(dataset, group.name, times_s, rows, height, width)


def _is_same(waves: ResultRecording, times_s: Wave, bvp: Wave) -> bool:
    """A dataset made anew may hold another person under the same name."""
    if times_s.shape != waves.times_s.shape or not times_s.size:
        return False
    same_times = np.allclose(times_s, waves.times_s, atol=1e-3)
    return same_times and not pearson_r(bvp, waves.label) < 0.999


def read_second(video: FaceVideo, second: int) -> tuple[Wave, UInt8[np.ndarray, "time h w 3"]]:
    """The times and pixels of the frames that are on show during one second."""
    first = max(int(np.searchsorted(video.times_s, second, side="right")) - 1, 0)
    stop = max(int(np.searchsorted(video.times_s, second + 1)), first + 1)
    shown = np.arange(first, stop, max(int((stop - first) // MAX_GRID_HZ), 1))
    rows = video.rows[shown]
    parts = []
    with hdf5.open_file(video.dataset, "dataset") as file:
        stored = hdf5.array(file[video.group_key], FRAME_KEYS["rgb"])
        at_once = max(READ_BYTES // (stored.nbytes // len(stored)), 1)
        for start in range(rows[0], rows[-1] + 1, at_once):
            block = hdf5.read(stored, slice(start, min(start + at_once, rows[-1] + 1)))
            wanted = rows[(rows >= start) & (rows < start + at_once)] - start
            if wanted.size:
                pixels = area_resize(block[wanted], video.height, video.width)
                parts.append(np.rint(255 * np.nan_to_num(pixels).clip(0, 1)).astype(np.uint8))
    return video.times_s[shown], np.concatenate(parts)
