"""Result files: the predicted and the reference waveform of each recording, and no metrics."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float, Float64

from rppg_jax.data import hdf5
from rppg_jax.data.recording import subject_of
from rppg_jax.utils.files import require_distinct


@dataclass(frozen=True)
class ResultRecording:
    """One recording's predicted and reference waveforms, at its frame times.

    `predict` is NaN where there is no face, and `label` where there is no valid label.

    Attributes:
        extra_outputs: The model's other outputs by name, such as `resp`, with one row per frame.
        extra_labels: The dataset's arrays of those names, where it has them.
    """

    name: str
    times_s: Float64[np.ndarray, "time"]
    predict: Float64[np.ndarray, "time"]
    label: Float64[np.ndarray, "time"]
    attributes: dict[str, Any]
    extra_outputs: dict[str, Float64[np.ndarray, "time ..."]] = field(default_factory=dict)
    extra_labels: dict[str, Float64[np.ndarray, "time ..."]] = field(default_factory=dict)


@dataclass(frozen=True)
class ResultHeader:
    """The metadata of a result file: model, clip length, dataset and skipped recordings.

    `clip_s` is the model's clip length in seconds, if known. `dataset` is None if the file cannot
    be found.
    """

    model: str
    clip_s: float | None
    dataset: Path | None
    skipped: dict[str, str]


class ResultWriter:
    """Adds recordings to a new result file; see `create_result`."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self.skipped: dict[str, str] = {}

    def add(
        self,
        name: str,
        times_s: Float[np.ndarray, "time"],
        predict: Float[np.ndarray, "time"],
        label: Float[np.ndarray, "time"],
        attributes: Mapping[str, Any],
        extra_outputs: Mapping[str, Float[np.ndarray, "time ..."]] | None = None,
        extra_labels: Mapping[str, Float[np.ndarray, "time ..."]] | None = None,
    ) -> None:
        """Write one recording; the arguments are the fields of `ResultRecording`."""
        extras = {
            f"predict_{k}": np.asarray(x, np.float32) for k, x in (extra_outputs or {}).items()
        }
        extras |= {f"label_{k}": np.asarray(x, np.float64) for k, x in (extra_labels or {}).items()}
        shapes = [np.shape(values) for values in (times_s, predict, label)]
        shapes += [values.shape[:1] for values in extras.values()]
        if set(shapes) != {(len(times_s),)}:
            raise ValueError(f"{name}: times, prediction and label differ in shape: {shapes}")
        group = self._file.create_group(hdf5.new_group_key(self._file, name))
        group["timestamp"] = np.asarray(times_s, np.float64)
        group["predict"] = np.asarray(predict, np.float32)
        group["label"] = np.asarray(label, np.float64)
        group.update(extras)
        hdf5.write_attributes(group, attributes)

    def skip(self, name: str, cause: str) -> None:
        """Record that a recording has no prediction, and why."""
        self.skipped[hdf5.storable_text(name)] = hdf5.storable_text(cause)


@contextlib.contextmanager
def create_result(
    path: str | Path,
    *,
    dataset_path: str | Path,
    model: str,
    clip_s: float | None,
    overwrite: bool = False,
) -> Iterator[ResultWriter]:
    """Create a result file, as a context manager that yields a `ResultWriter`.

    The file appears only when the block ends without an error.
    """
    require_distinct(path, dataset_path)
    dataset = Path(dataset_path).resolve()
    header = {"model": model, "clip_s": clip_s, "output": "BVP", "dataset": dataset}
    with contextlib.suppress(ValueError):  # On Windows, no relative path leads to another drive.
        relative = os.path.relpath(dataset, Path(path).absolute().parent.resolve())
        header["dataset_relative"] = Path(relative).as_posix()
    with hdf5.create_file(path, "result", {"command": "evaluate"}, overwrite) as file:
        hdf5.write_attributes(file, header)
        writer = ResultWriter(file)
        yield writer
        hdf5.write_json(file, "skipped", writer.skipped)


def read_results(path: str | Path, only: str | None = None) -> Iterator[ResultRecording]:
    """Yield the recordings of a result file, from this toolkit or PhysBench, one at a time.

    With `only`, just the recording of that name is read.
    """
    with _open_result(path) as file:
        for name, group in hdf5.groups(file):
            if only not in (None, name):
                continue
            times_s, kept = hdf5.read_times(group)
            predict, label = (
                hdf5.read_wave(hdf5.array(group, key, kept.shape), kept)
                for key in ("predict", "label")
            )
            attributes = hdf5.read_attributes(group)
            if "path" in attributes:
                attributes.setdefault("subject", subject_of(name, attributes))
            extras = (_read_extras(group, prefix, kept) for prefix in ("predict_", "label_"))
            yield ResultRecording(name, times_s, predict, label, attributes, *extras)


def _read_extras(group: h5py.Group, prefix: str, kept: np.ndarray) -> dict[str, np.ndarray]:
    arrays = hdf5.arrays_by_row(group, len(kept))
    return {
        key.removeprefix(prefix): hdf5.read_wave(values, kept)
        for key, values in arrays.items()
        if key.startswith(prefix)
    }


def result_header(path: str | Path) -> ResultHeader:
    """Read the metadata of a result file."""
    with _open_result(path) as file:
        header = hdf5.read_attributes(file)
        clip_s = header.get("clip_s")
        return ResultHeader(
            model=str(header.get("model") or Path(path).stem),
            clip_s=float(clip_s) if isinstance(clip_s, int | float) else None,
            dataset=_find_dataset(Path(path).resolve(), header),
            skipped=hdf5.read_json(file, "skipped"),
        )


@contextlib.contextmanager
def _open_result(path: str | Path) -> Iterator[h5py.File]:
    with hdf5.open_file(path, "result") as file:
        if hdf5.read_attributes(file).get("output") == "HR":
            raise hdf5.refusal(
                file,
                "contains heart rates, not waveforms (PhysBench's output='HR'); score it "
                "with PhysBench",
            )
        yield file


def _find_dataset(result: Path, header: Mapping[str, Any]) -> Path | None:
    """Where it lies relative to the result; else where it was; else beside the result."""
    links = [str(header[key]) for key in ("dataset_relative", "dataset") if key in header]
    beside = [PureWindowsPath(link).name for link in links]  # Splits at either kind of slash.
    for link in links + beside:
        with contextlib.suppress(OSError):
            if (found := (result.parent / link).resolve()) != result and found.is_file():
                return found
    return None
