"""BiFormer, Table 2: PURE. The paper names no split, so this takes five subject folds.

python -m experiments.biformer_pure --pure pure.h5
"""

from experiments.runner import Setup, Variant, run, script, subject_folds

PAPER = {"biformer": (1.40, 2.61, 0.99), "chrom": (2.07, 9.92, 0.97)}


def main(setup: Setup) -> None:
    folds = subject_folds(setup.dataset("pure"))
    variants = [Variant(model, model, folds, paper=figures) for model, figures in PAPER.items()]
    run(setup, "biformer-pure", variants, "biformer")


if __name__ == "__main__":
    script(main)
