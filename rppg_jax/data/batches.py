"""Training batches as a pure function of the step. Free of Grain and JAX."""

import functools
import math
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from rppg_jax.data import hdf5
from rppg_jax.data.clips import STAND_IN_BPM
from rppg_jax.data.dataset_reader import DatasetReader, StoredArray
from rppg_jax.data.extras import common_shapes
from rppg_jax.data.labels import standardize
from rppg_jax.data.raw_rows import as_byte_rows, open_unchanged, read_pair, row_offsets, signature
from rppg_jax.data.sources import Clips
from rppg_jax.data.tape import Tape, subject_names
from rppg_jax.eval import fft_rate_bpm
from rppg_jax.utils.errors import InputError

Batch = dict[str, np.ndarray]

_ENDLESS = 1 << 40
_SPARE_BATCHES = 6


@dataclass(frozen=True)
class Schedule:
    """Which clips make up each global batch. Epochs follow one another without a break."""

    clips: int
    batch_size: int
    seed: int
    shuffle: bool
    repeat: bool

    @property
    def steps(self) -> int:
        return _ENDLESS if self.repeat else math.ceil(self.clips / self.batch_size)

    def _counts(self, step: int) -> Int[np.ndarray, "batch"]:
        return step * self.batch_size + np.arange(self.batch_size)

    def epochs(self, step: int) -> Int[np.ndarray, "batch"]:
        """The epoch that each clip of a batch belongs to."""
        return self._counts(step) // self.clips

    def batch(self, step: int) -> tuple[Int[np.ndarray, "batch"], np.ndarray]:
        """The clips' numbers, and their weights: 0 for those that pad a single pass."""
        epochs, places = self.epochs(step), self._counts(step) % self.clips
        if self.shuffle:
            for epoch in np.unique(epochs):
                within = epochs == epoch
                places[within] = _permutation(self.clips, self.seed, int(epoch))[places[within]]
        return places, ((epochs == 0) | self.repeat).astype(np.float32)


@functools.lru_cache(maxsize=4)
def _permutation(clips: int, seed: int, epoch: int) -> np.ndarray:
    # NumPy keeps RandomState's stream, unlike Generator's, the same in every release.
    words = [*divmod(seed % 2**64, 2**32), *divmod(epoch, 2**32)]
    return np.random.RandomState(words).permutation(clips)


class TapeReader:
    """Reads a tape's clips. It holds no open file, so threads share it and it can be pickled."""

    def __init__(self, tape: Tape, subject_numbers: Mapping[str, int]) -> None:
        self._tape = tape
        self._path = tape.path.absolute()
        self._signature = signature(self._path.stat())
        with hdf5.open_file(self._path, "tape") as file:
            arrays = [hdf5.array(file, key) for key in ("vid", "bvp_normalized")]
            offsets = [row_offsets(array) for array in arrays]
            direct = arrays[1].dtype == np.float32 and all(each is not None for each in offsets)
            self._offsets = np.array(offsets) if direct else None
            self._hr_bpm, self._speeds = (
                None if (found := hdf5.optional_array(file, key)) is None else hdf5.read(found)
                for key in ("hr_bpm", "speed")
            )
            self._extras = {name: StoredArray.of(file[name]) for name in tape.extras}
            names = subject_names(file["subject"]) if tape.subjects else []
            self._subjects = np.array([subject_numbers[name] for name in names], np.int32)

    def read_into(self, batch: Batch, slots: np.ndarray, rows: np.ndarray) -> None:
        """Put the clips numbered `rows` at the places `slots` of the batch."""
        clips, waves = batch["clip"], batch["wave"]
        same_type = clips.dtype == self._tape.dtype
        stored = clips if same_type else np.empty(clips.shape, self._tape.dtype)
        self._read(stored, waves, slots, rows)
        if shared := self._extras.keys() & batch.keys():
            with open_unchanged(self._path, self._signature) as raw:
                for name in shared:
                    batch[name][slots] = [
                        self._extras[name].read(raw, at, at + 1)[0] for at in rows
                    ]
        if len(self._subjects):
            batch["subject"][slots] = self._subjects[rows]
        if not same_type:
            clips[slots] = stored[slots] / np.float32(255 if stored.dtype == np.uint8 else 1)
        batch["fps"][slots] = self._tape.fps
        if self._speeds is not None and "speed" in batch:
            batch["speed"][slots] = self._speeds[rows]
        if not self._tape.labelled:
            waves[slots], batch["hr_bpm"][slots] = 0, STAND_IN_BPM
            return
        if self._hr_bpm is not None:
            batch["hr_bpm"][slots] = self._hr_bpm[rows]
            return
        # PhysBench stores no rates, and standardises each wave only as it loads it.
        whole = np.isfinite(waves[slots]).all(axis=-1, keepdims=True)
        waves[slots] = standardize(np.where(whole, waves[slots], 0))
        rates = np.array([fft_rate_bpm(wave, self._tape.fps) for wave in waves[slots]])
        batch["hr_bpm"][slots] = np.nan_to_num(rates, nan=STAND_IN_BPM)
        batch["weight"][slots] *= waves[slots].any(axis=-1)

    def _read(
        self, clips: np.ndarray, waves: np.ndarray, slots: np.ndarray, rows: np.ndarray
    ) -> None:
        with open_unchanged(self._path, self._signature) as raw:
            if self._offsets is not None:
                clip_bytes, wave_bytes = as_byte_rows(clips), as_byte_rows(waves)
                places = zip(slots.tolist(), *self._offsets[:, rows].tolist(), strict=True)
                for slot, clip_at, wave_at in places:
                    if not read_pair(raw, clip_bytes[slot], clip_at, wave_bytes[slot], wave_at):
                        raise InputError(self._tape.path, "is truncated; make it again")
                return
        with hdf5.open_unchecked(self._path) as file:
            for target, stored in ((clips, file["vid"]), (waves, file["bvp_normalized"])):
                for at in np.argsort(rows):  # Neighbours share chunks.
                    target[slots[at]] = hdf5.read(stored, rows[at]).reshape(target.shape[1:])


class _ArrayPool:
    """Arrays whose memory is used again once nothing refers to them.

    Fresh pages cost more than reading a cached file into them.
    """

    def __init__(self) -> None:
        self._free: deque[np.ndarray] = deque(maxlen=_SPARE_BATCHES)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """As `np.empty`; every call to one pool must ask for the same size."""
        try:
            memory = self._free.pop()
        except IndexError:
            memory = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
        # Every view of `lent` keeps it alive, because its own base is not an array.
        lent = np.frombuffer(memory.data, dtype)
        weakref.finalize(lent, self._free.append, memory)
        return lent.reshape(shape)


class BatchSource:
    """One shard's part of every global batch from `start_step` on, by random access."""

    def __init__(
        self, tapes: Sequence[Clips], schedule: Schedule, shard: slice, start_step: int
    ) -> None:
        subjects = sorted({name for each in tapes for name in each.subjects})
        numbers = {name: number for number, name in enumerate(subjects)}
        self._readers = [
            TapeReader(each, numbers) if isinstance(each, Tape) else DatasetReader(each, numbers)
            for each in tapes
        ]
        self._extras = common_shapes(each.extras for each in tapes)
        self._starts = np.cumsum([0, *map(len, tapes)])
        self._pool = _ArrayPool()
        self._clip_shape = tapes[0].clip_shape
        dtypes = {tape.dtype for tape in tapes}
        shared = len(dtypes) == 1 and tapes[0].dtype.isnative
        self._dtype = tapes[0].dtype if shared else np.dtype(np.float32)
        self._schedule, self._shard, self._start_step = schedule, shard, start_step

    def __len__(self) -> int:
        return max(0, self._schedule.steps - self._start_step)

    def __getitem__(self, position: int) -> Batch:
        step = self._start_step + position
        numbers, weights = self._schedule.batch(step)
        numbers, size = numbers[self._shard], len(numbers[self._shard])
        owners = np.searchsorted(self._starts, numbers, side="right") - 1
        batch = {
            "clip": self._pool.empty((size, *self._clip_shape), self._dtype),
            "wave": np.empty((size, self._clip_shape[0]), np.float32),
            "hr_bpm": np.empty(size, np.float32),
            "fps": np.empty(size, np.float32),
            "weight": weights[self._shard],
            "speed": np.ones(size, np.float32),
            "subject": np.full(size, -1, np.int32),
            "source": owners.astype(np.int32),
            **{key: np.full((size, *at), np.nan, np.float32) for key, at in self._extras.items()},
        }
        for owner in np.unique(owners):
            slots = np.flatnonzero(owners == owner)
            reader, rows = self._readers[owner], numbers[slots] - self._starts[owner]
            if isinstance(reader, TapeReader):
                reader.read_into(batch, slots, rows)
            else:
                epochs = self._schedule.epochs(step)[self._shard][slots]
                reader.read_into(batch, slots, rows, epochs, self._schedule.seed)
        return batch


def require_alike(tapes: Sequence[Clips]) -> None:
    """Sources that share batches must hold clips of one shape and meaning."""
    first = tapes[0]
    for tape in tapes[1:]:
        if (tape.clip_shape, tape.modalities) != (first.clip_shape, first.modalities):
            raise InputError(
                tape.path,
                f"has clips of {tape.clip_shape}, but {first.path.name} of {first.clip_shape}; "
                "run rppg tape with the same --model for both",
            )
