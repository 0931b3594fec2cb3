"""Two training steps of each neural model at full size and batch 1, and the memory they take.

python -m experiments.full_size
"""

import sys
import tempfile
from pathlib import Path

import tyro

from experiments.benchmarks.timing import RPPG, run_measured
from experiments.runner.table import markdown
from rppg_jax.models.registry import NEURAL
from rppg_jax.weights.run_folder import read_log


def main(models: tuple[str, ...] = NEURAL, options: tuple[str, ...] = ()) -> None:
    """Run `rppg train` for each model; `options` are its --set, such as remat=true."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "d.h5")
        run_measured(*RPPG, "simulate", "--out", data, "--subjects", 1, "--seconds", 16, "--nir")
        for model in models:
            tape, run = Path(scratch, f"{model}.h5"), Path(scratch, model)
            chosen = [f"--set={option}" for option in options]
            run_measured(*RPPG, "tape", data, "--model", model, "--out", tape, *chosen)
            flags = ("--train", tape, "--out", run, "--steps", 2, "--batch-size", 1, *chosen)
            taken = run_measured(*RPPG, "train", model, *flags)
            losses = ", ".join(f"{record['loss']:.2f}" for record in read_log(run))
            rows.append(
                {"Model": model, "Peak GB": f"{taken.peak_mb / 1000:.1f}", "Losses": losses}
            )
            print(rows[-1], file=sys.stderr)
    print(markdown(rows))


if __name__ == "__main__":
    tyro.cli(main)
