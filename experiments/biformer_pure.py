"""BiFormer, Table 2: PURE. The paper names no split: 60% of the subjects train, and the rest test.

python -m experiments.biformer_pure --pure pure.h5
"""

from experiments.runner import Fold, Part, Setup, Variant, run, script

PAPER = {"biformer": (1.40, 2.61, 0.99), "chrom": (2.07, 9.92, 0.97)}


def main(setup: Setup) -> None:
    pure = setup.dataset("pure")
    folds = [Fold(Part(pure, "train"), Part(pure, where=("split!=train",)))]
    variants = [Variant(model, model, folds, paper=figures) for model, figures in PAPER.items()]
    run(setup, "biformer-pure", variants, "biformer")


if __name__ == "__main__":
    script(main)
