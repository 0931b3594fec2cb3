"""BiFormer, Table 3: train on all of VIPL-HR, and test on UBFC-rPPG.

python -m experiments.biformer_cross --vipl VIPL-HR --ubfc UBFC [--plan]
"""

from experiments.protocols import biformer
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, biformer.CROSS_TABLE)


if __name__ == "__main__":
    script(main)
