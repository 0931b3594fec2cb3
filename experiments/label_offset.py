"""PhysBench's first claim: labels that are out of sync with the video ruin a time-domain loss.

Each training recording's label is delayed by its own random amount; the test labels are not
delayed.

python -m experiments.label_offset --rlap RLAP [--plan]
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from experiments.protocols import physbench
from experiments.runner import Part, Setup, reproduce, script
from rppg_jax.data import create_dataset, open_dataset
from rppg_jax.experiments import Variant

# The paper's Table 1 gives under 0.2 s for MMPD, and over 0.5 s for UBFC and VIPL-HR.
LONGEST_DELAYS_S = (0.0, 0.2, 0.5, 1.0)


def delayed(setup: Setup, dataset: Path, longest_s: float) -> Path:
    if not longest_s:
        return dataset
    path = setup.place("datasets", (Part(dataset).identity(),), longest_s).with_suffix(".h5")
    if not path.exists():
        rng = np.random.default_rng(0)
        with (
            open_dataset(dataset) as source,
            create_dataset(path, {"longest_delay_s": longest_s}, cohort=source.cohort) as copy,
        ):
            for recording in source.all_recordings:
                times_s = recording.times_s
                late = np.interp(
                    times_s - rng.uniform(0, longest_s), times_s, recording.bvp, np.nan
                )
                copy.copy(recording, bvp=late)
    return path


def _variant(longest_s: float) -> Variant:
    variant = physbench.variant("seq-rppg", "rlap", "whole")
    (split,) = variant.folds
    if longest_s:
        late = replace(physbench.RLAP, altered=partial(delayed, longest_s=longest_s))
        train, val = physbench.TRAIN["rlap"], physbench.VAL["rlap"]
        split = split._replace(train=train._replace(source=late), val=val._replace(source=late))
    return replace(variant, name=f"delays up to {longest_s:g} s", folds=(split,))


TABLE = physbench.own_table(
    "label-offset", "Delayed labels, within RLAP.", list(map(_variant, LONGEST_DELAYS_S))
)


def main(setup: Setup) -> None:
    reproduce(setup, TABLE)


if __name__ == "__main__":
    script(main)
