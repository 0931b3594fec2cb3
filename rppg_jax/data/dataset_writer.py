"""Writing dataset files, a block of frames at a time."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Bool, Float, Float64, UInt8

from rppg_jax.data import hdf5
from rppg_jax.data.recording import CACHE_SIDE_PX, FRAME_KEYS, NOTICES_KEY, Recording, cache_key
from rppg_jax.models.spec import CHANNELS, Modality
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.video.resize import area_resize

_CHUNK_BYTES = 1 << 19
_CHUNK_FRAMES = 64
_LEAST_SIDE_PX = 16


def warn_of_small_frames(size_px: int) -> None:
    if size_px < _LEAST_SIDE_PX:
        cause = (
            f"frames are stored as 8-bit integers, which at {size_px} px loses much of the pulse"
        )
        notice(
            f"--size: {cause}; use {_LEAST_SIDE_PX} or more, and `rppg tape` will downscale in "
            "floating point"
        )


class RecordingWriter:
    """Takes one recording's frames in order. `attributes` may be changed until it is finished."""

    def __init__(
        self, name: str, group: h5py.Group, attributes: Mapping[str, Any], compress: bool
    ) -> None:
        self.name = name
        self.attributes = dict(attributes)
        self._group = group
        self._filter = {"compression": "gzip", "compression_opts": 1} if compress else {}
        self._arrays: dict[str, h5py.Dataset] = {}
        self._times_s: list[np.ndarray] = [np.zeros(0)]
        self._has_face: list[np.ndarray] = []
        self._bvp: list[np.ndarray] = []
        self._notices: list[str] = []
        self._extras: dict[str, np.ndarray] = {}

    @property
    def times_s(self) -> Float64[np.ndarray, "time"]:
        """Of all frames so far."""
        return np.concatenate(self._times_s)

    def append(
        self,
        times_s: Float[np.ndarray, "time"],
        video: UInt8[np.ndarray, "time height width 3"],
        *,
        has_face: Bool[np.ndarray, "time"] | None = None,
        nir: UInt8[np.ndarray, "time nir_height nir_width 1"] | None = None,
        bvp: Float[np.ndarray, "time"] | None = None,
    ) -> None:
        """Add frames; by default all have a face, and none has a label until `set_bvp`."""
        count = len(times_s)
        if any(part is not None and len(part) != count for part in (video, has_face, nir, bvp)):
            raise ValueError(f"{self.name}: the arrays of a block differ in length")
        if not count:
            return
        self._append_frames("rgb", np.asarray(video))
        if nir is not None:
            self._append_frames("nir", np.asarray(nir))
        self._times_s.append(np.array(times_s, np.float64))
        self._has_face.append(np.full(count, True if has_face is None else has_face, bool))
        self._bvp.append(np.full(count, np.nan if bvp is None else bvp, np.float64))

    def set_bvp(self, bvp: Float[np.ndarray, "time"]) -> None:
        """The reference pulse at all frames so far; NaN where it is not valid."""
        self._bvp = [np.array(bvp, np.float64)]

    def set_extra(self, name: str, values: Float[np.ndarray, "time ..."]) -> None:
        """Another array with one row for each of all frames, such as `resp`."""
        self._extras[name] = np.array(values)

    def set_times(self, times_s: Float[np.ndarray, "time"]) -> None:
        """Replace the times of all frames so far, where they depend on how many there are."""
        self._times_s = [np.array(times_s, np.float64)]

    def notice(self, message: str) -> None:
        """Keep a remark with the recording, such as that its video was cut short."""
        self._notices.append(message)

    def _append_frames(self, modality: Modality, frames: np.ndarray) -> None:
        key, channels = FRAME_KEYS[modality], CHANNELS[modality]
        if frames.dtype != np.uint8 or frames.ndim != 4 or frames.shape[-1] != channels:
            raise ValueError(
                f"{self.name}: {key} must be uint8 (time, height, width, {channels}), "
                f"not {frames.dtype} {frames.shape}"
            )
        if max(frames.shape[1:3]) > hdf5.MAX_SIDE_PX:
            raise InputError(self.name, f"frames exceed the limit of {hdf5.MAX_SIDE_PX} px")
        self._extend(key, frames)
        if min(frames.shape[1:3]) > 2 * CACHE_SIDE_PX:  # Else the copy would be no smaller.
            self._extend(cache_key(key), area_resize(frames, CACHE_SIDE_PX, CACHE_SIDE_PX))

    def _extend(self, key: str, frames: np.ndarray) -> None:
        shape = frames.shape[1:]
        if key not in self._arrays:
            chunk = min(_CHUNK_FRAMES, max(1, _CHUNK_BYTES // frames[0].nbytes))
            self._arrays[key] = self._group.create_dataset(
                key,
                (0, *shape),
                frames.dtype,
                maxshape=(None, *shape),
                chunks=(chunk, *shape),
                **self._filter,
            )
        stored = self._arrays[key]
        if stored.shape[1:] != shape:
            raise ValueError(f"{self.name}: {key} changed from {stored.shape[1:]} to {shape}")
        stored.resize(len(stored) + len(frames), axis=0)
        stored[-len(frames) :] = frames

    def _finish(self) -> None:
        times_s = self.times_s
        if not self._arrays:
            raise InputError(self.name, "has no frames")
        if not (np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()):
            raise InputError(self.name, "its frame timestamps are not strictly increasing")
        series = {
            **self._extras,
            "timestamp": times_s,
            "bvp": np.concatenate(self._bvp),
            "has_face": np.concatenate(self._has_face),
        }
        lengths = {key: len(values) for key, values in (self._arrays | series).items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"{self.name}: the arrays differ in length: {lengths}")
        for key, values in series.items():
            self._group[key] = values
        hdf5.write_attributes(self._group, self.attributes)
        if self._notices:
            hdf5.write_json(self._group, NOTICES_KEY, self._notices)


class DatasetWriter:
    """Adds recordings to a new dataset file; see `create_dataset`."""

    def __init__(self, file: h5py.File, compress: bool) -> None:
        self._file = file
        self._compress = compress
        self.skipped: dict[str, str] = {}

    @contextmanager
    def recording(self, name: str, attributes: Mapping[str, Any]) -> Iterator[RecordingWriter]:
        """Open a context manager that writes one recording; on an error, none of it is kept."""
        key = hdf5.new_group_key(self._file, name)
        writer = RecordingWriter(name, self._file.create_group(key), attributes, self._compress)
        try:
            yield writer
            writer._finish()
        except BaseException:
            del self._file[key]
            raise

    def copy(
        self,
        recording: Recording,
        *,
        bvp: Float[np.ndarray, "time"] | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        """Copy a recording from another dataset, optionally with a new `bvp` or more attributes."""
        source = recording.group
        key = hdf5.new_group_key(self._file, recording.name)
        arrays = {name: hdf5.array(source, name) for name in source}
        group = self._file.create_group(key)
        for name, values in arrays.items():
            if name != "bvp" or bvp is None:
                with hdf5.reading(values):
                    source.copy(values, group, name)
        if bvp is not None:
            kept = hdf5.read_times(source)[1]
            labels = np.full(len(kept), np.nan)
            labels[kept] = bvp
            group["bvp"] = labels
        hdf5.write_attributes(group, {**hdf5.read_attributes(source), **(attributes or {})})

    def skip(self, name: str, cause: str) -> None:
        """Record that a recording is missing from the file, and why."""
        self.skipped[hdf5.storable_text(name)] = hdf5.storable_text(cause)

    def finish(self, cohort: str | None) -> None:
        """Write the file-level metadata. `create_dataset` calls this when its block ends."""
        hdf5.write_json(self._file, "skipped", self.skipped)
        hdf5.write_attributes(self._file, {"cohort": cohort or label_digest(self._file)})


@contextmanager
def create_dataset(
    path: str | Path,
    made_by: Mapping[str, Any],
    overwrite: bool = False,
    *,
    cohort: str | None = None,
    compress: bool = False,
) -> Iterator[DatasetWriter]:
    """Create a dataset file, as a context manager that yields a `DatasetWriter`.

    The file appears only when the block ends without an error.

    Args:
        path: The file to write.
        made_by: The command and its settings, kept in the file.
        overwrite: Replace the file if it exists.
        cohort: A name for this group of subjects, for files that share subjects without being
            copies of each other, such as two parts of one public dataset. By default a hash of the
            labels.
        compress: Compress the frames with gzip: still lossless, smaller, but slower to write and
            read.
    """
    with hdf5.create_file(path, "dataset", made_by, overwrite) as file:
        writer = DatasetWriter(file, compress)
        yield writer
        writer.finish(cohort)


def label_digest(file: h5py.File) -> str:
    """The same for two files that hold the same recordings, at whatever frame size."""

    def labels(group: h5py.Group) -> bytes:
        stored = hdf5.optional_array(group, "bvp", (None,))
        return b"" if stored is None else hdf5.read(stored).astype("<f8").tobytes()

    digests = sorted(
        hashlib.sha256(name.encode() + labels(group)).digest() for name, group in hdf5.groups(file)
    )
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]
