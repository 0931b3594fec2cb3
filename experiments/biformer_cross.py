"""BiFormer, Table 3: train on all of VIPL-HR, and test on UBFC.

python -m experiments.biformer_cross --vipl vipl.h5 --ubfc ubfc.h5
"""

from experiments.runner import Fold, Part, Setup, Variant, run, script

PAPER = {
    "biformer": (2.77, 3.89, 0.98),
    "green": (7.50, 14.41, 0.62),
    "ica": (5.17, 11.76, 0.78),
    "pos": (4.05, 8.75, 0.78),
    "chrom": (2.37, 4.91, 0.89),
}


def main(setup: Setup) -> None:
    folds = [Fold(Part(setup.dataset("vipl")), Part(setup.dataset("ubfc")))]
    variants = [Variant(model, model, folds, paper=figures) for model, figures in PAPER.items()]
    run(setup, "biformer-cross", variants, "biformer")


if __name__ == "__main__":
    script(main)
