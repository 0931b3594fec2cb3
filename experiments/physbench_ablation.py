"""Seq-rPPG without its spectral blocks, and without its convolutions. The paper has no such table.

python -m experiments.physbench_ablation --rlap rlap.h5
"""

from experiments.runner import Setup, Variant, by_split, run, script

CHANGES = {
    "Seq-rPPG": {},
    "convolutions only": {"spectral": False},
    "spectral blocks only": {"convolutions": False},
    "with temporal normalisation": {"temporal_norm": True},
}


def main(setup: Setup) -> None:
    folds = by_split(setup.dataset("rlap"))
    variants = [Variant(name, "seq-rppg", folds, options) for name, options in CHANGES.items()]
    run(setup, "physbench-ablation", variants, level="window")


if __name__ == "__main__":
    script(main)
