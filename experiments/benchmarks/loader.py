"""The loader's shuffled reading, as a share of a plain sequential read of the same tape,
and the share of its time that training waits for it.

    python -m experiments.benchmarks.loader [--megabytes 3000] [--folder DIR]

Run it on an idle machine, with `--folder` on the disk in question.
"""

import functools
import itertools
import math
import os
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro

from experiments.benchmarks.timing import per_second
from rppg_jax import ModelSpec, models
from rppg_jax.cli import print_table
from rppg_jax.data import TapeConfig, create_dataset, open_tape, tape_batches, write_tape
from rppg_jax.training import TrainConfig, read_log, train

WARM_UP_STEPS = 3
READ_BYTES = 8 << 20


class Case(NamedTuple):
    model: str
    options: dict[str, int]
    batch_size: int
    value_bytes: int
    steps: int


# PhysFormer is cut down, since a quick step is the harder test of a loader.
THIN = {"width": 4, "feed_forward": 4, "heads": 1, "stages": 1, "blocks_per_stage": 1}
CASES = [Case("seq-rppg", {}, 32, 4, steps=60), Case("physformer", THIN, 4, 1, steps=12)]


def make_tape(folder: Path, spec: ModelSpec, clips: int) -> Path:
    """Overlapping clips of noise, three frames apart."""
    times_s = np.arange(spec.frames + 3 * (clips - 1)) / spec.fps
    video = np.random.default_rng(0).integers(0, 256, (len(times_s), *spec.clip_shape[1:]), "u1")
    dataset, tape = folder / "dataset.h5", folder / "tape.h5"
    with create_dataset(dataset, {}, True) as writer, writer.recording("noise", {}) as recording:
        recording.append(times_s, video, bvp=np.sin(2 * np.pi * 1.2 * times_s))
    write_tape([dataset], spec, tape, TapeConfig(stride_s=3 / spec.fps, expand=0), overwrite=True)
    return tape


def read_plainly(tape: Path) -> int:
    buffer = bytearray(READ_BYTES)
    with tape.open("rb", buffering=0) as file:
        return sum(iter(lambda: file.readinto(buffer), 0))


def read_shuffled(tape: Path, batch_size: int, workers: int) -> int:
    """One epoch, opening and closing included."""
    with tape_batches([tape], batch_size, seed=0, workers=workers) as batches:
        epoch = itertools.islice(batches, batches.clips // batch_size)
        return sum(batch["clip"].nbytes for batch in epoch)


def set_page_cache(tape: Path, cold: bool) -> None:
    if not cold:
        read_plainly(tape)
    elif hasattr(os, "posix_fadvise"):
        with tape.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def percent_waiting(case: Case, tape: Path, cold: bool, workers: int) -> float:
    set_page_cache(tape, cold)
    config = TrainConfig(
        case.model,
        (tape,),
        options=case.options,
        recipe={"batch_size": case.batch_size},
        steps=case.steps,
        log_every=1,
        workers=workers,
    )
    log = read_log(train(config, tape.with_name("run"), overwrite=True).run)[WARM_UP_STEPS:]
    waited_s = sum(record["data_wait_s"] for record in log[1:])
    return 100 * waited_s / (log[-1]["time_s"] - log[0]["time_s"])


def megabytes_per_s(read: Callable[[Path], int], tape: Path, cold: bool) -> float:
    set_page_cache(tape, cold)
    return per_second(lambda: read(tape) / 1e6)


def main(
    megabytes: int = 3000, folder: Path | None = None, rounds: int = 5, workers: int = 0
) -> None:
    """Print the median rates of alternating rounds, with the tape in the page cache and out of it.

    Args:
        megabytes: The size of each tape.
        folder: Where to put the tapes meanwhile.
        rounds: Of each measurement.
        workers: The loader's processes. Their start counts, so use a large tape with them.
    """
    rows = []
    for case in CASES:
        spec, batch_size = models.create(case.model).spec, case.batch_size
        clip_bytes = math.prod(spec.clip_shape) * case.value_bytes
        clips = max(batch_size, int(megabytes * 1e6) // clip_bytes)
        shuffled = functools.partial(read_shuffled, batch_size=batch_size, workers=workers)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            tape = make_tape(Path(scratch), spec, clips)
            for cold in (False, True) if hasattr(os, "posix_fadvise") else (False,):
                pairs = [
                    [megabytes_per_s(read, tape, cold) for read in (read_plainly, shuffled)]
                    for _ in range(rounds)
                ]
                plain, loader = map(statistics.median, zip(*pairs, strict=True))
                rows.append(
                    {
                        "tape": f"{spec.width}x{spec.height}",
                        "clips": len(open_tape(tape)),
                        "page_cache": "cold" if cold else "warm",
                        "sequential_mb_s": plain,
                        "loader_mb_s": loader,
                        "ratio": loader / plain,
                        "training_waits_percent": percent_waiting(case, tape, cold, workers),
                    }
                )
    print_table(rows)


if __name__ == "__main__":
    tyro.cli(main)
