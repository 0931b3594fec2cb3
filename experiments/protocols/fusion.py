"""The RGB-NIR fusion transformer of the 4th RePSS challenge: its Table 2."""

from dataclasses import asdict, replace

from experiments.protocols.description import VIPL, PaperTable
from rppg_jax import Recipe
from rppg_jax.data import TapeConfig
from rppg_jax.eval import PROTOCOLS
from rppg_jax.experiments import Fold, Variant

# VIPL-HR's 751 pairs of RGB and NIR video.
PAIRS = Fold(
    VIPL.subset("pairs without fold 1", has_nir=(True,), fold=(2, 3, 4, 5)),
    VIPL.subset("pairs of fold 1", has_nir=(True,), fold=(1,)),
)
RECIPE = Recipe(
    "composite",
    "adam",
    learning_rate=1e-4,
    weight_decay=5e-5,
    batch_size=8,
    epochs=50,
    schedule="halving",
    halve_every_epochs=25,
    augmentation="none",
)
CLIPS = TapeConfig(stride_s=160 / 30, expand=0, random_offsets=True)
# The FFT's peak from 0.7 to 4 Hz, in 10 s segments.
SCORING = replace(PROTOCOLS["repss"], check_harmonics=False)
# Each row's model, options and RMSE.
ROWS = {
    "PhysFormer, RGB": ("physformer", {}, 12.95),
    "PhysFormer, RGB and NIR stacked": ("physformer", {"nir": True}, 12.92),
    "fusion": ("fusion-tdt", {}, 12.32),
}

TABLE = PaperTable(
    "fusion",
    "RGB-NIR fusion, Table 2: in 10 s segments.",
    tuple(
        Variant(name, model, PAIRS, options, asdict(RECIPE), (None, rmse, None), clips=CLIPS)
        for name, (model, options, rmse) in ROWS.items()
    ),
    SCORING,
    level="window",
    departures=(
        "The paper trains on all pairs, and tests on the challenge's private test sets, VIPL-V2 "
        "and OBF. Here one fold of VIPL-HR is held out, so the results are not comparable.",
        "The paper gives no layer sizes and no loss weights: they are PhysFormer's, with the "
        "weights fixed at 0.1 and 1. Its two baselines are trained alike.",
        "The paper does not say how clips are drawn, faces found, or weights chosen: clips start "
        "at random and cover each video once an epoch, crops are this project's, and the last "
        "epoch is tested.",
    ),
)
