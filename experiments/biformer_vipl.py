"""BiFormer, Table 1: five subject folds of VIPL-HR.

python -m experiments.biformer_vipl --vipl vipl.h5
"""

from experiments.runner import Setup, Variant, run, script, subject_folds

PAPER = {
    "biformer": (4.48, 7.24, 0.88),
    "pos": (11.5, 17.2, 0.30),
    "chrom": (11.4, 16.9, 0.28),
}


def main(setup: Setup) -> None:
    folds = subject_folds(setup.dataset("vipl"))
    variants = [Variant(model, model, folds, paper=figures) for model, figures in PAPER.items()]
    run(setup, "biformer-vipl", variants, "biformer")


if __name__ == "__main__":
    script(main)
