"""BiFormer, Table 1: VIPL-HR, by its fixed split and by five subject folds.

python -m experiments.biformer_vipl --vipl VIPL-HR [--plan]
"""

from experiments.protocols import biformer
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, biformer.VIPL_TABLE)


if __name__ == "__main__":
    script(main)
