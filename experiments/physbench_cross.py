"""PhysBench, Tables 4 and 5: train on one dataset, and test on all of UBFC-rPPG or PURE.

python -m experiments.physbench_cross --rlap RLAP --pure PURE --ubfc UBFC [--scamps SCAMPS] [--plan]
"""

from experiments.protocols import physbench
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, physbench.CROSS)


if __name__ == "__main__":
    script(main)
