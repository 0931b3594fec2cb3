"""PhysBench, Table 3: train and test within RLAP, in 30 s windows.

python -m experiments.physbench_intra --rlap rlap.h5
"""

from experiments.runner import Setup, Variant, by_split, run, script

# MAE, RMSE and r on the whole test set, and on its rPPG subset.
PAPER = {
    "seq-rppg": ((1.07, 4.15, 0.917), (0.81, 2.97, 0.953)),
    "deepphys": ((1.52, 4.40, 0.906), (1.76, 4.87, 0.877)),
    "tscan": ((1.23, 3.59, 0.937), (1.23, 3.82, 0.922)),
    "physnet": ((1.12, 4.13, 0.916), (1.04, 3.80, 0.923)),
    "physformer": ((1.56, 6.28, 0.803), (0.78, 2.83, 0.957)),
    "chrom": ((6.86, 15.57, 0.357), (6.30, 14.52, 0.441)),
    "pos": ((4.25, 12.06, 0.501), (3.56, 10.14, 0.634)),
    "ica": ((6.05, 13.3, 0.380), (6.45, 13.00, 0.470)),
}


def main(setup: Setup) -> None:
    rlap = setup.dataset("rlap")
    tests = {"": ()} if setup.simulated else {"whole": (), "rPPG subset": ("task=R1,R2,R3,R4",)}
    variants = [
        Variant(model, model, by_split(rlap, where), paper=figures[index], group=test)
        for index, (test, where) in enumerate(tests.items())
        for model, figures in PAPER.items()
    ]
    run(setup, "physbench-intra", variants, level="window")


if __name__ == "__main__":
    script(main)
