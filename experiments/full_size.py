"""Two training steps of each neural model at full size and batch 1, and the memory they take.

A loss that compares clips gets a batch of 2.

python -m experiments.full_size
"""

import sys
import tempfile
from pathlib import Path

import tyro

from experiments.benchmarks.timing import RPPG, run_measured
from rppg_jax.experiments import markdown_table
from rppg_jax.losses import WHOLE_BATCH
from rppg_jax.models import NEURAL, create
from rppg_jax.training import read_log


def main(
    models: tuple[str, ...] = NEURAL, options: tuple[str, ...] = (), plan: bool = False
) -> None:
    """Measure the peak memory of two `rppg train` steps for each model.

    Args:
        models: The models to measure.
        options: Model options as KEY=VALUE, passed to --set, such as remat=true.
        plan: Dry run: only list the models.
    """
    if plan:
        print(f"Two steps on one simulated recording, in a scratch folder: {', '.join(models)}.")
        return
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "d.h5")
        run_measured(*RPPG, "simulate", "--out", data, "--subjects", 1, "--seconds", 16, "--nir")
        for model in models:
            run = Path(scratch, model)
            batch = 2 if create(model).spec.recipe.loss in WHOLE_BATCH else 1
            chosen = [f"--set={option}" for option in options]
            flags = ("--train", data, "--out", run, "--steps", 2, "--batch-size", batch, *chosen)
            taken = run_measured(*RPPG, "train", model, *flags)
            losses = ", ".join(f"{record['loss']:.2f}" for record in read_log(run))
            rows.append(
                {"Model": model, "Peak GB": f"{taken.peak_mb / 1000:.1f}", "Losses": losses}
            )
            print(rows[-1], file=sys.stderr)
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
