"""BiFormer, Tables 4 and 5 and Figure 3, on one of VIPL-HR's five folds.

python -m experiments.biformer_ablations --vipl VIPL-HR [--plan]
"""

from experiments.protocols import biformer
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, biformer.ABLATION_TABLE)


if __name__ == "__main__":
    script(main)
