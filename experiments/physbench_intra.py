"""PhysBench, Table 3: train and test within RLAP, in 30 s windows.

python -m experiments.physbench_intra --rlap RLAP [--plan]
"""

from experiments.protocols import physbench
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, physbench.INTRA)


if __name__ == "__main__":
    script(main)
