"""Seq-rPPG without its spectral blocks, and without its convolutions. The paper has no such table.

python -m experiments.physbench_ablation --rlap RLAP [--plan]
"""

from dataclasses import replace

from experiments.protocols import physbench
from experiments.runner import Setup, reproduce, script

CHANGES = {
    "Seq-rPPG": {},
    "convolutions only": {"spectral": False},
    "spectral blocks only": {"convolutions": False},
    "with temporal normalisation": {"temporal_norm": True},
}
_WHOLE = physbench.variant("seq-rppg", "rlap", "whole")
TABLE = physbench.own_table(
    "physbench-ablation",
    "Seq-rPPG ablation, within RLAP.",
    [
        *(replace(_WHOLE, name=name, options=options) for name, options in CHANGES.items()),
        physbench.variant("pos", "rlap", "whole"),
    ],
)


def main(setup: Setup) -> None:
    reproduce(setup, TABLE)


if __name__ == "__main__":
    script(main)
