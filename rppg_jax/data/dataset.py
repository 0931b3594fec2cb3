"""Dataset files: a group of face crops, times and reference pulse for each recording."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from rppg_jax.data import hdf5
from rppg_jax.data.dataset_writer import DatasetWriter, create_dataset, label_digest
from rppg_jax.data.recording import Recording
from rppg_jax.data.selection import assign_splits, select

__all__ = ["Dataset", "DatasetWriter", "Recording", "create_dataset", "open_dataset"]


class Dataset:
    """An open dataset file of face crops and reference waveforms; see `open_dataset`.

    Attributes:
        path: The file.
        all_recordings: In the file's order; may be empty. Each has a `split` attribute.
        skipped: The reason for each recording that could not be prepared.
        made_by: How the file was made; empty for PhysBench's.
    """

    def __init__(self, file: h5py.File, need_labels: bool = True) -> None:
        self._file = file
        self.path = Path(file.filename)
        self.made_by: dict[str, Any] = hdf5.read_json(file, "made_by")
        self.skipped: dict[str, str] = hdf5.read_json(file, "skipped")
        self.all_recordings: list[Recording] = []
        for name, group in hdf5.groups(file):
            if len(hdf5.array(group, "timestamp")):
                self.all_recordings.append(Recording(name, group, need_labels))
            else:  # What PhysBench leaves where it found no face.
                self.skipped[name] = "no frames with a face"
        attributes = [recording.attributes for recording in self.all_recordings]
        for own, split in zip(attributes, assign_splits(attributes), strict=True):
            own["split"] = split

    @functools.cached_property
    def cohort(self) -> str:
        """The name of this group of subjects.

        The same subject ID in two files is the same person if their cohorts match.
        """
        stated = hdf5.read_attributes(self._file).get("cohort")
        return str(stated) if stated else label_digest(self._file)

    def recordings(self, split: str | None = None, where: Sequence[str] = ()) -> list[Recording]:
        """Return the recordings in `split` that match every KEY=VALUE or KEY!=VALUE filter.

        Raises `InputError` if there are none.
        """
        attributes = [{"name": each.name, **each.attributes} for each in self.all_recordings]
        return [self.all_recordings[at] for at in select(attributes, split, where, self.path)]


@contextmanager
def open_dataset(path: str | Path, need_labels: bool = True) -> Iterator[Dataset]:
    """Open a dataset file, from this toolkit or PhysBench, as a context manager.

    Its recordings are readable inside the `with` block. With `need_labels=False`, a recording may
    lack its `bvp` array, which then reads as NaN.
    """
    with hdf5.open_file(path, "dataset") as file:
        yield Dataset(file, need_labels)
