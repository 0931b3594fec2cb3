"""Compare every neural model before and after training, on unseen subjects.

python -m experiments.learning --simulated [--only MODEL...] [--plan]
"""

from dataclasses import replace

from experiments.protocols.description import VIPL, PaperTable
from experiments.runner import Setup, reproduce, script
from rppg_jax.eval import PROTOCOLS
from rppg_jax.experiments import Fold, Variant
from rppg_jax.models import NEURAL

FOLDS = {"train": (3, 4, 5), "test": (1,), "val": (2,)}
SPLIT = Fold(*(VIPL.subset(name, fold=folds, has_nir=(True,)) for name, folds in FOLDS.items()))
TABLE = PaperTable(
    "learning",
    "Each network before and after training.",
    tuple(
        Variant(name, model, (SPLIT,), group=model, trained=trained)
        for model in NEURAL
        for name, trained in (("untrained", False), ("trained", True))
    ),
    replace(PROTOCOLS["physbench"], check_harmonics=False),
)


def main(setup: Setup) -> None:
    reproduce(setup, TABLE)


if __name__ == "__main__":
    script(main)
