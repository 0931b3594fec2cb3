"""The fusion paper, Table 2, in 10 s segments.

Its figures are on the challenge's closed test set; here, one fold of VIPL-HR's pairs is held out.

python -m experiments.fusion --vipl vipl.h5
"""

from experiments.runner import Setup, Variant, run, script, subject_folds
from rppg_jax.models.fusion_tdt import RECIPE
from rppg_jax.options import options_of

ROWS = {
    "PhysFormer, RGB": ("physformer", {}, 12.95),
    "PhysFormer, RGB and NIR stacked": ("physformer", {"nir": True}, 12.92),
    "fusion": ("fusion-tdt", {}, 12.32),
}


def main(setup: Setup) -> None:
    paired = () if setup.simulated else ("has_nir=true",)
    folds = subject_folds(setup.dataset("vipl"), where=paired)[:1]
    # All three are trained alike, so that only the input and the encoder differ.
    recipe = {"loss": RECIPE.loss} if setup.simulated else options_of(RECIPE)
    if setup.steps:
        recipe.pop("epochs", None)
    variants = [
        Variant(name, model, folds, options, recipe, paper=(None, rmse, None))
        for name, (model, options, rmse) in ROWS.items()
    ]
    run(setup, "fusion", variants, "repss", level="window")


if __name__ == "__main__":
    script(main)
