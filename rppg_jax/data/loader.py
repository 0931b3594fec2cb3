"""The Grain loader: shuffled, sharded, prefetched, and resumable from one number."""

import math
import os
import signal
from collections.abc import Sequence
from pathlib import Path

import grain
import numpy as np

from rppg_jax.data.batches import Batch, BatchSource, Schedule, require_alike
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.sources import Clips, Part, Source, open_clips
from rppg_jax.data.tape import open_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.processes import end_with_parent

_PREFETCH_BYTES = 128 << 20
_PREFETCH_BATCHES = (2, 4)
_READ_THREADS = 4


class TapeBatches:
    """An iterator of training batches. Close it, or use it in a `with` block.

    Attributes:
        step: Global batches consumed. Save it with a checkpoint, and pass it as `start_step`.
        clips: The number of clips per epoch, over all sources.
    """

    def __init__(self, batches: grain.DatasetIterator | None, step: int, clips: int) -> None:
        self._batches = batches
        self.step = step
        self.clips = clips

    def __iter__(self) -> "TapeBatches":
        return self

    def __next__(self) -> Batch:
        if self._batches is None:
            raise StopIteration
        try:
            batch = next(self._batches)
        except BaseException:
            self.close()
            raise
        self.step += 1
        # What workers send lies in shared memory, which is scarce and must not outlive the loader.
        return {key: np.array(v) if type(v) is not np.ndarray else v for key, v in batch.items()}

    def close(self) -> None:
        """Stop the threads and the workers."""
        batches, self._batches = self._batches, None
        if batches is not None:
            batches.close()

    def __enter__(self) -> "TapeBatches":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def tape_batches(
    paths: str | Path | Sequence[str | Path],
    batch_size: int,
    *,
    seed: int,
    shuffle: bool = True,
    repeat: bool = True,
    workers: int = 0,
    shard_index: int = 0,
    shard_count: int = 1,
    start_step: int = 0,
) -> TapeBatches:
    """Create a data loader for tape files only; see `clip_batches` for the arguments."""
    return clip_batches(
        [open_tape(path) for path in ([paths] if isinstance(paths, str | Path) else paths)],
        batch_size,
        seed=seed,
        shuffle=shuffle,
        repeat=repeat,
        workers=workers,
        shard_index=shard_index,
        shard_count=shard_count,
        start_step=start_step,
    )


def clip_batches(
    sources: Source | Sequence[Source],
    batch_size: int,
    *,
    spec: ModelSpec | None = None,
    config: TapeConfig | None = None,
    seed: int = 0,
    shuffle: bool = True,
    repeat: bool = True,
    workers: int = 0,
    shard_index: int = 0,
    shard_count: int = 1,
    start_step: int = 0,
) -> TapeBatches:
    """Create a data loader that yields batches of training clips.

    Each batch is a dictionary of NumPy arrays: `clip`, `wave`, `hr_bpm`, `fps`, `weight`, `speed`,
    `subject`, `source`, and every other per-frame array of the recordings, such as `resp`.
    Clips are float32 in 0..1, or uint8 if those of every source are (128 px and larger).
    The global batch at a given step depends only on the sources, `batch_size`, `seed` and
    `shuffle`.

    Args:
        sources: Tapes, dataset files, `Part`s of dataset files, or results of `open_clips`.
        batch_size: The global batch size, over all shards.
        spec: The model's spec; required for dataset files.
        config: How dataset files are cut into clips.
        seed: The random seed for shuffling and clip offsets, which change in each epoch.
        shuffle: If false, the clips come in the sources' order.
        repeat: If false, each clip comes once, and clips of weight 0 pad the last batch.
        workers: The number of worker processes. With 0, threads are used, which is best for this
            toolkit's tapes.
        shard_index: Which contiguous part of each global batch this process gets.
        shard_count: The number of equal parts that each global batch is split into.
        start_step: The number of global batches to skip without reading them, to resume.
    """
    sources = [sources] if isinstance(sources, str | Path | Part | Clips) else sources
    if not sources or not 0 <= shard_index < shard_count or start_step < 0:
        place = f"{shard_index=}, {shard_count=}, {start_step=}"
        raise ValueError(f"cannot read {len(sources)} sources at {place}")
    if batch_size < 1:
        raise InputError("--batch-size", f"must be 1 or more, not {batch_size}")
    if batch_size % shard_count:
        raise InputError("--batch-size", f"must be a multiple of the {shard_count} processes")
    if workers < 0:
        raise InputError("--workers", f"must be 0 or more, not {workers}")
    tapes = [open_clips(source, spec, config) for source in sources]
    require_alike(tapes)
    schedule = Schedule(sum(map(len, tapes)), batch_size, seed, shuffle, repeat)
    size = batch_size // shard_count
    shard = slice(shard_index * size, (shard_index + 1) * size)
    source = BatchSource(tapes, schedule, shard, start_step)
    batch_bytes = size * math.prod(tapes[0].clip_shape) * tapes[0].dtype.itemsize
    batches = _prefetched(source, batch_bytes, workers) if len(source) else None
    return TapeBatches(batches, start_step, schedule.clips)


def _prefetched(source: BatchSource, batch_bytes: int, workers: int) -> grain.DatasetIterator:
    batches = grain.MapDataset.source(source)
    if not workers:
        ahead = int(np.clip(_PREFETCH_BYTES // batch_bytes, *_PREFETCH_BATCHES))
        threads = min(_READ_THREADS, ahead, os.cpu_count() or 1)
        return batches.to_iter_dataset(grain.ReadOptions(threads, ahead)).__iter__()
    # Each worker takes every n-th batch, so the order does not depend on their number.
    options = grain.MultiprocessingOptions(min(workers, len(source)), per_worker_buffer_size=1)
    in_worker = batches.to_iter_dataset(grain.ReadOptions(0, 0))
    return in_worker.mp_prefetch(options, worker_init_fn=_start_worker).__iter__()


def _start_worker(_index: int, _count: int) -> None:
    """Leave signals to the parent, which needs a batch or two more to stop; end with it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    end_with_parent()
