"""`evaluate` and `metrics` with Seq-rPPG, on 42 one-minute recordings and on ten times as many.

python -m experiments.benchmarks.evaluate
"""

import functools
import tempfile
from pathlib import Path

import rppg_jax
from experiments.benchmarks.timing import median_s
from rppg_jax import Predictor, SimulationConfig, score_result, write_simulated_dataset
from rppg_jax.cli import print_table
from rppg_jax.data import create_dataset, open_dataset

RECORDINGS, SUBJECTS = 42, 6


def repeated(source: Path, count: int) -> Path:
    """Like every dataset file of ours, it holds the 8x8 frames beside the larger ones."""
    path = source.with_name(f"{count}.h5")
    with open_dataset(source) as few, create_dataset(path, {}) as many:
        for number in range(count):
            recording = few.all_recordings[number % SUBJECTS]
            recording.name = f"r{number}"
            many.copy(recording)
    return path


def evaluate_and_score(model: Predictor, dataset: Path) -> None:
    done = rppg_jax.evaluate(model, dataset, dataset.with_name("result.h5"), overwrite=True)
    score_result(done.result).summary()


def main(folder: Path) -> None:
    write_simulated_dataset(folder / "few.h5", SimulationConfig(SUBJECTS, seconds=60, size=24))
    model, taken_s = rppg_jax.load("seq-rppg"), {}
    for count, rounds in ((RECORDINGS, 3), (10 * RECORDINGS, 1)):
        work = functools.partial(evaluate_and_score, model, repeated(folder / "few.h5", count))
        taken_s[count] = median_s(work, rounds)
    print_table(
        [
            {"recordings": count, "seconds": seconds, "ratio": seconds / taken_s[RECORDINGS]}
            for count, seconds in taken_s.items()
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
