"""PhysBench's first claim: labels that are out of step with the video ruin a time-domain loss.

Each training recording's label is delayed by its own random amount; the test labels are true.

python -m experiments.label_offset --rlap rlap.h5
"""

from pathlib import Path

import numpy as np

from experiments.runner import Fold, Part, Setup, Variant, run, script
from experiments.runner.cells import identity
from rppg_jax.data.dataset import create_dataset, open_dataset

# The paper's Table 1 gives under 0.2 s for MMPD, and over 0.5 s for UBFC and VIPL-HR.
LONGEST_DELAYS_S = (0.0, 0.2, 0.5, 1.0)


def delayed(setup: Setup, dataset: Path, longest_s: float) -> Path:
    if not longest_s:
        return dataset
    path = setup.place("datasets", identity(Part(dataset)), longest_s).with_suffix(".h5")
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


def main(setup: Setup) -> None:
    rlap, variants = setup.dataset("rlap"), []
    for longest_s in LONGEST_DELAYS_S:
        late = delayed(setup, rlap, longest_s)
        fold = Fold(Part(late, "train"), Part(rlap, "test"), Part(late, "val"))
        variants.append(Variant(f"delays up to {longest_s:g} s", "seq-rppg", [fold]))
    run(setup, "label-offset", variants, level="window")


if __name__ == "__main__":
    script(main)
