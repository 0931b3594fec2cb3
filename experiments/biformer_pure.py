"""BiFormer, Table 2: PURE. The paper names no split: six subjects train, and four test.

python -m experiments.biformer_pure --pure PURE [--plan]
"""

from experiments.protocols import biformer
from experiments.runner import Setup, reproduce, script


def main(setup: Setup) -> None:
    reproduce(setup, biformer.PURE_TABLE)


if __name__ == "__main__":
    script(main)
