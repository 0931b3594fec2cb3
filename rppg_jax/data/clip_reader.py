"""Reading training clips: ready from a tape, or cut from a dataset file.

A reader holds no open file, so threads share it and it can be pickled.
"""

import io
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Int

from rppg_jax.data import hdf5
from rppg_jax.data.bounded_cache import BoundedCache
from rppg_jax.data.clips import STAND_IN_BPM, ClipPlan, Cutting, blend_into
from rppg_jax.data.dataset_clips import DatasetClips
from rppg_jax.data.labels import standardize
from rppg_jax.data.raw_rows import StoredArray, as_byte_rows, read_pair, signature
from rppg_jax.data.recording import Recording, fit_frames
from rppg_jax.data.tape import Tape, subject_names
from rppg_jax.eval import fft_rate_bpm

Batch = dict[str, np.ndarray]
Frames = Float32[np.ndarray, "time height width channel"]
Numbers = Int[np.ndarray, "clip"]

CACHE_BYTES = 128 << 20  # For each of the two caches, in each process.

_BLOCK_FRAMES = 64
_SMALL_FRAME_VALUES = 16 * 16 * 4
_PLAN_BYTES = 300
# So near a frame, blending in its neighbour changes no pixel by half a grey level.
_ON_FRAME = 1e-3


class TapeReader:
    """Puts the clips `rows` at the places `slots` of `pixels`, and returns their labels."""

    def __init__(self, tape: Tape, subject_numbers: Mapping[str, int]) -> None:
        self._tape, self.file = tape, (tape.path.absolute(), signature(tape.path.stat()))
        with hdf5.open_file(tape.path, "tape") as file:
            self._pair = [StoredArray.of(file[key]) for key in ("vid", "bvp_normalized")]
            self._extras = {name: StoredArray.of(file[name]) for name in tape.extras}
            self._values = {key: hdf5.read(file[key]) for key in ("hr_bpm", "speed") if key in file}
            if tape.subjects:
                names = subject_names(file["subject"])
                self._values["subject"] = np.array([subject_numbers[name] for name in names])
        direct = self._pair[1].dtype == np.float32 and all(each.is_plain for each in self._pair)
        self._offsets = np.array([each.row_offsets() for each in self._pair]) if direct else None

    def read(
        self, raw: io.FileIO, pixels: np.ndarray, slots: Numbers, rows: Numbers, _epochs: Numbers
    ) -> Batch:
        waves = np.empty((len(rows), pixels.shape[1]), np.float32)
        if self._offsets is None:
            clips, waves[:] = (each.take(raw, rows) for each in self._pair)
            pixels[slots] = clips.reshape(-1, *pixels.shape[1:])
        else:
            clip_bytes, offsets = as_byte_rows(pixels), self._offsets[:, rows].tolist()
            places = zip(slots.tolist(), as_byte_rows(waves), *offsets, strict=True)
            for slot, wave, clip_at, wave_at in places:
                read_pair(raw, clip_bytes[slot], clip_at, wave, wave_at)
        labels = {name: values[rows] for name, values in self._values.items()}
        labels |= {name: array.take(raw, rows) for name, array in self._extras.items()}
        if not self._tape.labelled:
            return labels | {"wave": np.zeros_like(waves), "hr_bpm": np.array(STAND_IN_BPM)}
        if "hr_bpm" not in labels:  # PhysBench stores no rates, and standardises as it loads.
            waves = standardize(np.where(np.isfinite(waves).all(axis=-1, keepdims=True), waves, 0))
            waves = waves.astype(np.float32)
            rates = [fft_rate_bpm(wave, self._tape.fps) for wave in waves]
            labels |= {"hr_bpm": np.nan_to_num(rates, nan=STAND_IN_BPM), "weight": waves.any(-1)}
        return labels | {"wave": waves}


class _Indexed(NamedTuple):
    """All of a recording but its pixels. `rows` are its frames' places in the stored arrays."""

    cutting: Cutting
    plans: list[ClipPlan]
    rows: Int[np.ndarray, "time"]
    arrays: list[StoredArray]

    def size(self) -> int:
        series = [each for each in vars(self.cutting).values() if isinstance(each, np.ndarray)]
        series += self.cutting.extras.values()
        return sum(each.nbytes for each in (*series, self.rows)) + _PLAN_BYTES * len(self.plans)


_RECORDINGS: BoundedCache[_Indexed] = BoundedCache(CACHE_BYTES, _Indexed.size)
_SMALL_FRAMES: BoundedCache[Frames] = BoundedCache(CACHE_BYTES, lambda frames: frames.nbytes)


class DatasetReader:
    """As `TapeReader`, cutting the clips as a tape's are cut, and as their epochs draw them."""

    def __init__(self, clips: DatasetClips, subject_numbers: Mapping[str, int], seed: int) -> None:
        self._clips, self._seed, self.file = clips, seed, (clips.location, clips.signature)
        self._subjects = [subject_numbers[name] for name in clips.group_subjects]
        self._names = list(clips.counts)
        self._starts = np.cumsum([0, *clips.counts.values()])
        self._resize = clips.config.resize or "area"
        self._key = (str(clips.location), clips.signature, clips.identity)

    def read(
        self, raw: io.FileIO, pixels: np.ndarray, slots: Numbers, rows: Numbers, epochs: Numbers
    ) -> Batch:
        labels = []
        absent = {name: np.full(shape, np.nan) for name, shape in self._clips.extras.items()}
        for slot, row, epoch in zip(slots, rows.tolist(), epochs.tolist(), strict=True):
            at = int(np.searchsorted(self._starts, row, side="right")) - 1
            found, number = self._indexed(at), row - int(self._starts[at])
            drawn = self._clips.config.random_offsets
            plan = found.cutting.draw(number, epoch, self._seed) if drawn else found.plans[number]
            positions = found.cutting.positions(plan)
            self._cut_pixels(pixels[slot], raw, at, plan, positions)
            _, wave, extras = found.cutting.labels(plan, positions)
            rated = math.isfinite(plan.hr_bpm)
            rate = {"hr_bpm": plan.hr_bpm if rated else STAND_IN_BPM, "weight": rated}
            own = {"wave": wave, "subject": self._subjects[at], "speed": plan.speed}
            labels.append(absent | extras | rate | own)
        return {name: np.array([each[name] for each in labels]) for name in labels[0]}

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
        as_stored = all(each.shape[1:3] == size for each in found.arrays)
        direct = as_stored and all(each.is_plain for each in found.arrays)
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
