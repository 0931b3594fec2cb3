"""The fusion paper, Table 2. Its test sets are closed, so one fold of VIPL-HR is held out.

python -m experiments.fusion --vipl VIPL-HR [--plan]
"""

from experiments.protocols import fusion
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, fusion.TABLE)


if __name__ == "__main__":
    script(main)
