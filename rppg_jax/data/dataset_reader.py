"""Reading training clips straight from a dataset file, by the functions that cut a tape."""

import io
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Float32, Float64, Int

from rppg_jax.data import hdf5
from rppg_jax.data.bounded_cache import BoundedCache
from rppg_jax.data.clips import STAND_IN_BPM, ClipPlan, blend_into, clip_positions, cut_labels
from rppg_jax.data.cutting import Cutting
from rppg_jax.data.dataset_clips import DatasetClips
from rppg_jax.data.raw_rows import Chunks, find_chunks, open_unchanged
from rppg_jax.data.recording import Recording, fit_frames
from rppg_jax.utils.errors import InputError

Frames = Float32[np.ndarray, "time height width channel"]

CACHE_BYTES = 128 << 20  # For each of the two caches, in each process.

_BLOCK_FRAMES = 64
_SMALL_FRAME_VALUES = 16 * 16 * 4
_PLAN_BYTES = 300
# So near a frame, blending in its neighbour changes no pixel by half a grey level.
_ON_FRAME = 1e-3


class StoredArray(NamedTuple):
    """An array in the file. With `chunks`, it can be read without h5py."""

    name: str
    frame_shape: tuple[int, ...]
    dtype: np.dtype
    chunks: Chunks | None

    @classmethod
    def of(cls, array: h5py.Dataset) -> "StoredArray":
        return cls(array.name, array.shape[1:], array.dtype, find_chunks(array))

    def read(self, raw: io.FileIO, start: int, stop: int) -> np.ndarray:
        if self.chunks is None:
            with hdf5.open_unchecked(Path(raw.name)) as file:
                return hdf5.read(file[self.name], slice(start, stop))
        frames = np.empty((stop - start, *self.frame_shape), self.dtype)
        if not self.chunks.read_into(raw, frames, start):
            raise InputError(raw.name, "is damaged or truncated; copy or make it again")
        return frames


class _Indexed(NamedTuple):
    """All of a recording but its pixels. `rows` are its frames' places in the stored arrays."""

    cutting: Cutting
    plans: list[ClipPlan]
    rows: Int[np.ndarray, "time"]
    arrays: list[StoredArray]

    def size(self) -> int:
        series = [each for each in self.cutting.timeline if isinstance(each, np.ndarray)]
        series += self.cutting.timeline.extras.values()
        return sum(each.nbytes for each in (*series, self.rows)) + _PLAN_BYTES * len(self.plans)


_RECORDINGS: BoundedCache[_Indexed] = BoundedCache(CACHE_BYTES, _Indexed.size)
_SMALL_FRAMES: BoundedCache[Frames] = BoundedCache(CACHE_BYTES, lambda frames: frames.nbytes)


class DatasetReader:
    """Reads a dataset's clips. It holds no open file, so threads share it and it can be pickled."""

    def __init__(self, clips: DatasetClips, subject_numbers: Mapping[str, int]) -> None:
        self._clips = clips
        self._subjects = [subject_numbers[name] for name in clips.group_subjects]
        self._names = list(clips.counts)
        self._starts = np.cumsum([0, *clips.counts.values()])
        self._resize = clips.config.resize or "area"
        self._key = (str(clips.location), clips.signature, clips.identity)

    def read_into(
        self,
        batch: dict[str, np.ndarray],
        slots: np.ndarray,
        rows: np.ndarray,
        epochs: np.ndarray,
        seed: int,
    ) -> None:
        """Put the clips numbered `rows`, as their epochs draw them, at the places `slots`."""
        clips = self._clips
        batch["fps"][slots] = clips.fps
        with open_unchanged(clips.location, clips.signature) as raw:
            for slot, row, epoch in zip(slots, rows.tolist(), epochs.tolist(), strict=True):
                at = int(np.searchsorted(self._starts, row, side="right")) - 1
                found, number = self._indexed(at), row - int(self._starts[at])
                drawn = clips.config.random_offsets
                plan = found.cutting.draw(number, epoch, seed) if drawn else found.plans[number]
                positions = clip_positions(found.cutting.timeline, plan, clips.spec)
                target = batch["clip"][slot]
                clip = target if target.dtype == clips.dtype else np.empty(target.shape, np.uint8)
                self._cut_pixels(clip, raw, at, plan, positions)
                if clip is not target:  # Mixed with a float source.
                    np.divide(clip, np.float32(255), out=target)
                _, batch["wave"][slot], extras = cut_labels(found.cutting.timeline, plan, positions)
                for name in extras.keys() & batch.keys():
                    batch[name][slot] = extras[name]
                batch["subject"][slot] = self._subjects[at]
                rated = math.isfinite(plan.hr_bpm)
                batch["hr_bpm"][slot] = plan.hr_bpm if rated else STAND_IN_BPM
                batch["weight"][slot] *= rated
                batch["speed"][slot] = plan.speed

    def _indexed(self, at: int) -> _Indexed:
        clips, spec = self._clips, self._clips.spec

        def index() -> _Indexed:
            with hdf5.open_unchecked(clips.location) as file:
                recording = Recording(self._names[at], file[clips.groups[at]], clips.labelled)
                cutting = Cutting.of(clips.cohort, recording, spec, clips.config, clips.extras)
                arrays = recording.sources(spec.height, spec.width, spec.modalities, self._resize)
                return _Indexed(
                    cutting,
                    [] if clips.config.random_offsets else cutting.plans(),
                    np.flatnonzero(hdf5.read_times(recording.group)[1]).astype(np.int32),
                    [StoredArray.of(array) for array in arrays],
                )

        return _RECORDINGS.get((self._key, at), index)

    def _cut_pixels(
        self,
        clip: np.ndarray,
        raw: io.FileIO,
        at: int,
        plan: ClipPlan,
        positions: Float64[np.ndarray, "subframe time"],
    ) -> None:
        found, size = self._indexed(at), clip.shape[1:3]
        as_stored = all(each.frame_shape[:2] == size for each in found.arrays)
        direct = as_stored and all(
            each.chunks and each.chunks.packed_sizes is None for each in found.arrays
        )
        if clip[0].size <= _SMALL_FRAME_VALUES and not direct:
            blend_into(clip, self._cached_frames(raw, at, plan.frames).__getitem__, positions)
            return
        stored = _read_frames(raw, found, plan.frames)
        nearest = np.rint(positions)
        whole_levels = as_stored and all(each.dtype == np.uint8 for each in (clip, *stored))
        if whole_levels and len(nearest) == 1 and np.abs(positions - nearest).max() < _ON_FRAME:
            np.concatenate([each[nearest[0].astype(int)] for each in stored], axis=-1, out=clip)
        else:
            blend_into(clip, self._fitting(stored), positions)

    def _fitting(self, stored: list[np.ndarray]) -> Callable[[slice], Frames]:
        size = self._clips.clip_shape[1:3]
        return lambda some: fit_frames([each[some] for each in stored], *size, self._resize)

    def _cached_frames(self, raw: io.FileIO, at: int, frames: slice) -> Frames:
        """Shrinking costs a small model more than its step does, and the results take no room."""

        def block(start: int) -> Frames:
            def shrink() -> Frames:
                stored = _read_frames(raw, self._indexed(at), slice(start, start + _BLOCK_FRAMES))
                return self._fitting(stored)(slice(None))

            return _SMALL_FRAMES.get((self._key, at, start), shrink)

        first = frames.start - frames.start % _BLOCK_FRAMES
        blocks = [block(start) for start in range(first, frames.stop, _BLOCK_FRAMES)]
        return np.concatenate(blocks)[frames.start - first : frames.stop - first]


def _read_frames(raw: io.FileIO, found: _Indexed, frames: slice) -> list[np.ndarray]:
    """Each modality's frames as they are stored."""
    rows = found.rows[frames]
    stored = [each.read(raw, int(rows[0]), int(rows[-1]) + 1) for each in found.arrays]
    return [each if len(each) == len(rows) else each[rows - rows[0]] for each in stored]
