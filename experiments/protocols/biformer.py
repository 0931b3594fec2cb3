"""BiFormer (Liu et al.). It has no public code, so what its text leaves open is a departure."""

from dataclasses import asdict, replace

from experiments.protocols.description import (
    OWN_CLASSICAL,
    PURE,
    UBFC,
    UBFC_SET_2,
    VIPL,
    PaperTable,
    Subset,
)
from rppg_jax import Recipe
from rppg_jax.data import TapeConfig
from rppg_jax.eval import PROTOCOLS
from rppg_jax.experiments import Fold, Variant

# Section 4.3 gives Table 1 a fixed split, and section 4.2 speaks of five folds.
FIXED = Fold(
    VIPL.subset("subjects 1-80", 80, subject_number=range(1, 81)),
    VIPL.subset("subjects 81-107", 27, subject_number=range(81, 108)),
)
FIVE_FOLDS = tuple(
    Fold(
        VIPL.subset(f"without fold {fold}", fold=tuple({1, 2, 3, 4, 5} - {fold})),
        VIPL.subset(f"fold {fold}", fold=(fold,)),
    )
    for fold in range(1, 6)
)
WITHIN_PURE = Fold(
    PURE.subset("subjects 1-6", 6, 35, subject_number=range(1, 7)),
    PURE.subset("subjects 7-10", 4, 24, subject_number=range(7, 11)),
)
VIPL_TO_UBFC = Fold(
    VIPL.subset("whole", 107, 2378), UBFC.subset("whole", 42, 42, subject_number=UBFC_SET_2)
)

RECIPE = Recipe("dynamic", "adam", 1e-4, 5e-5, batch_size=4, epochs=25, augmentation="none")
# The paper counts 108,100 samples in VIPL-HR's 2,378 half-minute videos: one every half second.
CLIPS = TapeConfig(stride_s=0.5, expand=0, random_offsets=True)
# A video's rate is the mean of its clips'. On VIPL-HR the truth is gt_HR.csv, as for PhysFormer.
SCORING = replace(PROTOCOLS["biformer"], check_harmonics=False)
LISTED = replace(SCORING, listed_rate=True)
METRICS = ("sd_bpm", "mae_bpm", "rmse_bpm", "pearson_r")

# MAE, RMSE and r; and the standard deviation of the error.
ON_VIPL = {
    "biformer": (4.48, 7.24, 0.88),
    "pos": (11.5, 17.2, 0.30),
    "chrom": (11.4, 16.9, 0.28),
}
SD_ON_VIPL = {"biformer": 7.64, "pos": 15.3, "chrom": 15.1}
ON_PURE = {"biformer": (1.40, 2.61, 0.99), "chrom": (2.07, 9.92, 0.97)}
SD_ON_PURE = {"biformer": 2.03}
ON_UBFC = {
    "biformer": (2.77, 3.89, 0.98),
    "green": (7.50, 14.41, 0.62),
    "ica": (5.17, 11.76, 0.78),
    "pos": (4.05, 8.75, 0.78),
    "chrom": (2.37, 4.91, 0.89),
}
SD_ON_UBFC = {"biformer": 2.15, "green": 20.2, "ica": 18.6, "pos": 10.4}

NO_LSTM: dict[str, str | bool] = {"recurrent": "none"}
PLAIN = NO_LSTM | {"spatiotemporal": False}
# Tables 4 and 5 and Figure 3: each row's options, and its RMSE. The figure prints no values.
ABLATIONS: dict[str, dict[str, tuple[dict, float | None]]] = {
    "modules": {
        "BiFormer": ({}, 7.24),
        "MSA + TDC + MLP": (NO_LSTM, 7.79),
        "MSA + TDC": (PLAIN, 13.49),
        "MSA": (PLAIN | {"tdc": False}, 14.13),
        "baseline": (PLAIN | {"attention": False}, 21.37),
    },
    "LSTM": {
        "two-way": ({}, 7.24),
        "one-way": ({"recurrent": "one-way"}, 8.29),
        "one-way, stacked": ({"recurrent": "stacked"}, 8.12),
    },
    "stages": {str(count): ({"stages": count}, None) for count in (3, 1, 2, 4)},
}

_UNSTATED = (
    "The paper gives no layer sizes, LSTM size or per-stage kernels: the trunk is PhysFormer's, "
    "and the LSTM has its feature width.",
    "The paper names no face detector and no heart rate estimator: crops are this project's, and "
    "a clip's heart rate is its FFT peak from 40 to 180 bpm.",
    "Video is resampled to 30 fps, and a test clip's waveform is blended from overlapping clips.",
    "An epoch draws one clip for each half second of video, as the paper's count of samples "
    "implies. The last epoch's weights are tested.",
)
_QUOTED = "The paper quotes its classical methods' results from other work."
_FOLDS = "The paper's five folds are random; these are the dataset's own, by subject."
_NO_SPLIT = "The paper names no split of PURE: subjects 1 to 6 train, and the other four test."


def _is_vipl(subset: Subset | None) -> bool:
    return subset is not None and subset.source == VIPL


def variant(model: str, splits: tuple[Fold, ...]) -> Variant:
    """BiFormer, or a classical method, on these splits."""
    scoring = LISTED if _is_vipl(splits[0].test) else SCORING
    if model != "biformer":
        tests = tuple(Fold(None, split.test) for split in splits)
        return Variant(model, model, tests, departures=(_QUOTED, OWN_CLASSICAL), protocol=scoring)
    clips = replace(CLIPS, listed_rate=_is_vipl(splits[0].train))
    return Variant(
        model,
        model,
        splits,
        recipe=asdict(RECIPE),
        clips=clips,
        departures=_UNSTATED,
        protocol=scoring,
    )


def _rows(splits: tuple[Fold, ...], figures: dict, sd: dict, group: str = "") -> list[Variant]:
    return [
        replace(variant(model, splits), paper=(*paper, sd.get(model)), group=group)
        for model, paper in figures.items()
    ]


def _table(name: str, title: str, variants: list[Variant], *departures: str) -> PaperTable:
    return PaperTable(name, title, tuple(variants), SCORING, "video", METRICS, departures)


VIPL_TABLE = _table(
    "biformer-vipl",
    "BiFormer, Table 1: within VIPL-HR.",
    _rows((FIXED,), ON_VIPL, SD_ON_VIPL, "fixed split")
    + _rows(FIVE_FOLDS, ON_VIPL, SD_ON_VIPL, "five folds"),
    "The paper describes both a fixed split and five folds for its one set of results.",
    _FOLDS,
)
PURE_TABLE = _table(
    "biformer-pure",
    "BiFormer, Table 2: within PURE.",
    _rows((WITHIN_PURE,), ON_PURE, SD_ON_PURE),
    _NO_SPLIT,
)
CROSS_TABLE = _table(
    "biformer-cross",
    "BiFormer, Table 3: from VIPL-HR to UBFC-rPPG.",
    _rows((VIPL_TO_UBFC,), ON_UBFC, SD_ON_UBFC),
)
ABLATION_TABLE = _table(
    "biformer-ablations",
    "BiFormer, Tables 4 and 5 and Figure 3: ablations on VIPL-HR.",
    [
        replace(
            variant("biformer", FIVE_FOLDS[:1]),
            name=name,
            options=options,
            paper=(None, rmse, None) if rmse else None,
            group=group,
        )
        for group, rows in ABLATIONS.items()
        for name, (options, rmse) in rows.items()
    ],
    "The paper tests on a random fifth; this is the dataset's first fold.",
)
