"""PhysBench (Wang et al., 2023). The paper defers to its notebooks, and so does this page."""

from dataclasses import asdict, replace

import jax

from experiments.protocols import description as public
from experiments.protocols.description import OWN_CLASSICAL, OWN_START, PaperTable
from rppg_jax import Recipe, losses
from rppg_jax.data import TapeConfig
from rppg_jax.eval import PROTOCOLS
from rppg_jax.experiments import Fold, Variant

# Data. Faces are cut to the bounds of MediaPipe's face mesh.
RLAP = replace(public.RLAP, crop="physbench", video="MJPG")
RLAP_LOSSLESS = replace(
    RLAP, title="RLAP lossless", flag="rlap_lossless", video="RAW_RGB", otherwise=RLAP
)
PURE, UBFC, SCAMPS = (
    replace(source, crop="physbench") for source in (public.PURE, public.UBFC, public.SCAMPS)
)
RPPG_TASKS = ("R1", "R2", "R3", "R4")

TRAIN = {
    "rlap": RLAP.subset("train", 37, 468, fold=(1, 2, 3)),
    "pure": PURE.subset("train", 8, 47, subject_number=range(1, 9)),
    "ubfc": UBFC.subset("train", 32, 32, subject_number=range(1, 40)),
    "scamps": SCAMPS.subset("train", 2000, 2000, split=("train",)),
}
VAL = {
    "rlap": RLAP.subset("val", 6, 77, fold=(0,)),
    "pure": PURE.subset("val", 2, 12, subject_number=(9, 10)),
    "ubfc": UBFC.subset("val", 10, 10, subject_number=range(40, 50)),
    "scamps": SCAMPS.subset("val", 400, 400, split=("val",)),
}
TEST = {
    "whole": RLAP.subset("test", 14, 179, fold=(4,)),
    "rPPG subset": RLAP_LOSSLESS.subset("test", 14, 54, fold=(4,), task=RPPG_TASKS),
    "ubfc": UBFC.subset("whole", 42, 42, subject_number=public.UBFC_SET_2),
    "pure": PURE.subset("whole", 10, 59),
}


def equal_weights(wave: jax.Array, target: losses.Target) -> jax.Array:
    """PhysFormer's loss, with both of its weights fixed at 1."""
    return losses.dynamic(wave, target, alpha=1.0, beta=1.0, growth=1.0)


# Training, by model and then by training set. Nothing is augmented but for the rate.
_NADAM = Recipe("mse", "nadam", 1e-3, batch_size=32, epochs=10, augmentation="none")
_SEQ, _ONE_CLIP = replace(_NADAM, loss="mae"), replace(_NADAM, batch_size=1)
_PHYSNET = replace(_NADAM, loss="pearson")
_FORMER = Recipe("dynamic", "adam", 1e-4, 5e-5, batch_size=4, epochs=10, augmentation="none")
RECIPES = {
    "seq-rppg": {"rlap": _SEQ, "pure": _SEQ, "ubfc": _SEQ},
    "deepphys": {"rlap": _ONE_CLIP, "pure": _ONE_CLIP, "ubfc": _ONE_CLIP},
    "tscan": {"rlap": _ONE_CLIP, "pure": _ONE_CLIP, "ubfc": _ONE_CLIP},
    "physnet": {
        "rlap": replace(_PHYSNET, optimizer="sgd", learning_rate=0.005, epochs=3),
        "pure": replace(_PHYSNET, optimizer="adam", learning_rate=0.01),
        "ubfc": _PHYSNET,
    },
    "physformer": {"rlap": _FORMER, "pure": replace(_FORMER, loss=equal_weights), "ubfc": _FORMER},
}
OPTIONS: dict[str, dict] = {
    "deepphys": {"resize": "cubic"},
    "tscan": {"resize": "cubic"},
    "physnet": {"resize": "cubic", "own_statistics": True},
}
_PLAIN = TapeConfig(stride_s=4, expand=0, random_offsets=False, labels="beat")
_EXPANDED = replace(_PLAIN, expand=1)
# On RLAP, and on the other sets.
CLIPS = {
    "seq-rppg": (replace(_EXPANDED, stride_s=3, expand_bpm=(30, 150)), replace(_PLAIN, stride_s=1)),
    "deepphys": (_EXPANDED, _PLAIN),
    "tscan": (_EXPANDED, _PLAIN),
    "physnet": (replace(_EXPANDED, stride_s=2), _PLAIN),
    "physformer": (_EXPANDED, _PLAIN),
}
# Welch's tallest peak, once the prediction is band-passed from 0.5 to 3 Hz. Windows of 30 s
# start every 10 s, for as long as half of one is left.
SCORING = replace(
    PROTOCOLS["physbench"], filter_prediction=True, check_harmonics=False, last_window_s=15
)

# Table 3: MAE, RMSE and r on RLAP's whole test set, and on its rPPG subset.
ON_RLAP = {
    "seq-rppg": ((1.07, 4.15, 0.917), (0.81, 2.97, 0.953)),
    "deepphys": ((1.52, 4.40, 0.906), (1.76, 4.87, 0.877)),
    "tscan": ((1.23, 3.59, 0.937), (1.23, 3.82, 0.922)),
    "physnet": ((1.12, 4.13, 0.916), (1.04, 3.80, 0.923)),
    "physformer": ((1.56, 6.28, 0.803), (0.78, 2.83, 0.957)),
    "chrom": ((6.86, 15.57, 0.357), (6.30, 14.52, 0.441)),
    "pos": ((4.25, 12.06, 0.501), (3.56, 10.14, 0.634)),
    "ica": ((6.05, 13.3, 0.380), (6.45, 13.00, 0.470)),
}
# Table 4, and Table 5 as the authors' README gives it: by training set, for each of MODELS.
MODELS = tuple(RECIPES)
ON_UBFC: dict[str, list] = {
    "rlap": [
        (0.87, 1.40, 0.997),
        (1.06, 1.51, 0.997),
        (0.99, 1.44, 0.997),
        (0.92, 1.46, 0.997),
        (1.06, 1.53, 0.997),
    ],
    "pure": [
        (1.16, 1.86, 0.994),
        (3.12, 8.78, 0.897),
        (1.03, 1.63, 0.996),
        (1.02, 1.65, 0.996),
        (1.66, 3.11, 0.988),
    ],
    "scamps": [None, (3.83, 12.5, 0.82), (6.86, 16.1, 0.76), (6.46, 12.2, 0.823), None],
}
ON_PURE: dict[str, list] = {
    "rlap": [
        (0.37, 0.63, 1.000),
        (2.80, 8.31, 0.937),
        (2.12, 6.67, 0.960),
        (0.51, 0.91, 0.999),
        (1.63, 9.45, 0.941),
    ],
    "ubfc": [None] * 5,
    "scamps": [None] * 5,
}

_FEEDING = (
    "Networks see video resampled to 30 fps, in test clips that overlap by half and are "
    "cross-faded; PhysBench does not resample, and averages clips one second apart."
)
_QUOTED = (
    "The paper quotes its SCAMPS results from rPPG-Toolbox (see toolbox_cross); here those "
    "models are trained as on UBFC-rPPG."
)


def variant(model: str, source: str, test: str) -> Variant:
    """A model as PhysBench trains it on one of `TRAIN`, tested on one of `TEST`."""
    if model not in RECIPES:
        return Variant(model, model, (Fold(None, TEST[test]),), departures=(OWN_CLASSICAL,))
    return Variant(
        model,
        model,
        (Fold(TRAIN[source], TEST[test], VAL[source]),),
        options=OPTIONS.get(model, {}),
        recipe=asdict(RECIPES[model]["ubfc" if source == "scamps" else source]),
        clips=CLIPS[model][source != "rlap"],
        departures=(_FEEDING, OWN_START, *[_QUOTED] * (source == "scamps")),
    )


INTRA = PaperTable(
    "physbench-intra",
    "PhysBench, Table 3: within RLAP, in 30 s windows.",
    tuple(
        replace(variant(model, "rlap", test), paper=figures[index], group=test)
        for index, test in enumerate(("whole", "rPPG subset"))
        for model, figures in ON_RLAP.items()
    ),
    SCORING,
    level="window",
)
CROSS = PaperTable(
    "physbench-cross",
    "PhysBench, Tables 4 and 5: across datasets.",
    tuple(
        replace(
            variant(model, source, test),
            name=f"trained on {source}",
            paper=figures[index],
            group=f"{model} on {test}",
        )
        for test, published in (("ubfc", ON_UBFC), ("pure", ON_PURE))
        for index, model in enumerate(MODELS)
        for source, figures in published.items()
    ),
    SCORING,
)


def own_table(name: str, title: str, variants: list[Variant]) -> PaperTable:
    """An experiment that the paper does not have, by Table 3's protocol."""
    departure = "The paper has no such table; this one follows the protocol of its Table 3."
    return PaperTable(name, title, tuple(variants), SCORING, "window", departures=(departure,))
