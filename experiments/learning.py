"""Every neural model against its untrained self, on subjects that it has not seen.

python -m experiments.learning --simulated
"""

from experiments.runner import Setup, Variant, by_split, run, script
from rppg_jax.models.registry import NEURAL


def main(setup: Setup) -> None:
    folds = by_split(setup.dataset("vipl"), () if setup.simulated else ("has_nir=true",))
    variants = [
        Variant(name, model, folds, group=model, trained=trained)
        for model in NEURAL
        for name, trained in (("untrained", False), ("trained", True))
    ]
    run(setup, "learning", variants)


if __name__ == "__main__":
    script(main)
