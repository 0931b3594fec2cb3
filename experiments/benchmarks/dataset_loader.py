"""Training straight from a 128 px dataset file: the clips a second that one worker gives, the
share of its time that training waits for them, and its memory at ten times the recordings.

    python -m experiments.benchmarks.dataset_loader [--recordings 4] [--folder DIR]

Run it on an idle machine, with `--folder` on the disk in question.
"""

import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import tyro

from experiments.benchmarks.loader import CASES, Case, percent_waiting, set_page_cache
from experiments.benchmarks.timing import RPPG, per_second, run_measured
from rppg_jax import ModelSpec, models
from rppg_jax.cli import print_fields, print_table
from rppg_jax.data import clip_batches, create_dataset

SIDE_PX = 128
FRAMES = 600
JITTER = 0.1  # Of a frame's length. With it, as with a real camera, every frame is interpolated.


class Row(NamedTuple):
    model: str
    stored_8x8: bool
    one_worker_clips_s: float
    training_waits_percent: float


def make_dataset(path: Path, recordings: int) -> Path:
    rng = np.random.default_rng(0)
    video = rng.integers(0, 256, (FRAMES, SIDE_PX, SIDE_PX, 3), np.uint8)
    with create_dataset(path, {}) as dataset:
        for number in range(recordings):
            times_s = (np.arange(FRAMES) + rng.uniform(-JITTER, JITTER, FRAMES)) / 30
            with dataset.recording(str(number), {}) as recording:
                recording.append(times_s, video, bvp=np.sin(rng.uniform(6, 10) * times_s))
    return path


def one_worker_clips_s(dataset: Path, spec: ModelSpec, batch_size: int, steps: int) -> float:
    """From a file that is not in the page cache, once the worker has started."""
    set_page_cache(dataset, cold=True)
    with clip_batches(dataset, batch_size, spec=spec, workers=1) as batches:
        next(batches)
        sizes = (len(batch["clip"]) for batch in itertools.islice(batches, steps))
        return per_second(lambda: sum(sizes))


def measure(case: Case, dataset: Path, stored_8x8: bool) -> Row:
    spec = models.create(case.model, **case.options).spec
    clips_s = one_worker_clips_s(dataset, spec, case.batch_size, case.steps)
    return Row(case.model, stored_8x8, clips_s, percent_waiting(case, dataset, True, workers=0))


def peak_mb(dataset: Path, steps: int) -> float:
    run = dataset.with_suffix(".run")
    flags = ["--train", dataset, "--out", run, "--steps", steps, "--overwrite"]
    return run_measured(*RPPG, "train", "seq-rppg", *flags).peak_mb


def main(recordings: int = 4, folder: Path | None = None, steps: int | None = None) -> None:
    """Print the figures.

    Args:
        recordings: Of 20 s and 30 MB each, in the small dataset. The rest is measured on ten
            times as many.
        folder: Where to put the datasets meanwhile.
        steps: Of each measurement, in place of each model's own number; at least 5.
    """
    cases = [case._replace(steps=steps or case.steps) for case in CASES]
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        small = make_dataset(Path(scratch, "small.h5"), recordings)
        large = make_dataset(Path(scratch, "large.h5"), 10 * recordings)
        rows = [measure(case, large, stored_8x8=True) for case in cases]
        peak_mb(small, 1)  # Compiling takes more memory than training does, so it is cached first.
        peaks_mb = [peak_mb(dataset, cases[0].steps) for dataset in (small, large)]
        with h5py.File(large, "r+") as file:  # As in PhysBench's files.
            for group in file.values():
                del group["video_8x8"]
        rows.append(measure(cases[0], large, stored_8x8=False))
    print_table([row._asdict() for row in rows])
    print_fields({"peak_mb": peaks_mb[0], "at_ten_times_ratio": peaks_mb[1] / peaks_mb[0]})


if __name__ == "__main__":
    tyro.cli(main)
