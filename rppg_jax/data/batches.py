"""Training batches as a pure function of the step. Free of Grain and JAX."""

import functools
import math
import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from rppg_jax.data.clip_reader import Batch, DatasetReader, TapeReader
from rppg_jax.data.extras import common_shapes
from rppg_jax.data.raw_rows import open_unchanged
from rppg_jax.data.sources import Clips
from rppg_jax.data.tape import Tape
from rppg_jax.utils.errors import InputError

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
        self._tapes = tapes
        self._readers: list[TapeReader | DatasetReader] = [
            TapeReader(x, numbers)
            if isinstance(x, Tape)
            else DatasetReader(x, numbers, schedule.seed)
            for x in tapes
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
        epochs = self._schedule.epochs(step)[self._shard]
        for owner in np.unique(owners):
            slots = np.flatnonzero(owners == owner)
            rows = numbers[slots] - self._starts[owner]
            reader, tape, target = self._readers[owner], self._tapes[owner], batch["clip"]
            pixels = target if target.dtype == tape.dtype else np.empty(target.shape, tape.dtype)
            with open_unchanged(*reader.file) as raw:
                labels = reader.read(raw, pixels, slots, rows, epochs[slots])
            if pixels is not target:  # Mixed with a source of another type.
                target[slots] = pixels[slots] / np.float32(255 if tape.dtype == np.uint8 else 1)
            batch["fps"][slots] = tape.fps
            batch["weight"][slots] *= labels.pop("weight", 1)
            for name in labels.keys() & batch.keys():
                batch[name][slots] = labels[name]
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
