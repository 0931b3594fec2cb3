from pathlib import Path

from rppg_jax.cli.output import print_table
from rppg_jax.utils.errors import InputError


def run(out: Path = Path("rppg-demo"), subjects: int = 150, steps: int = 400) -> None:
    """Simulate faces, train Seq-rPPG on them, and compare it with POS and CHROM.

    Args:
        out: The output folder for the dataset, training clips, run, results and plot.
        subjects: The number of simulated subjects, for training, validation and testing together.
        steps: The number of training steps.
    """
    from rppg_jax.experiments.demo import run_demo

    if subjects < 3 or steps < 1:
        raise InputError("demo", "needs 3 subjects or more, and 1 step or more")
    by_model, plot = run_demo(out, subjects, steps)
    print("Heart rate errors on unseen simulated subjects:\n")
    summaries = {name: scores.summary() for name, scores in by_model.items()}
    print_table(
        [
            {"model": name, **summary["video"], "waveform_r": summary["waveform_r"]}
            for name, summary in summaries.items()
        ]
    )
    print(f"\nPlot: {plot}\nNext: rppg predict YOUR_VIDEO.mp4")
