"""rPPG-Toolbox's cross-dataset table (Liu et al., 2023), with the models that it has gained since.

Each model's input, labels and recipe are those of its form "toolbox".
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from experiments.protocols import description as public
from experiments.protocols.description import (
    OWN_CLASSICAL,
    OWN_START,
    PaperTable,
    Source,
    Subset,
)
from rppg_jax import models
from rppg_jax.data import TapeConfig
from rppg_jax.eval import PROTOCOLS, Protocol
from rppg_jax.experiments import Fold, Variant

# The paper's band. The Toolbox's code has since moved to 0.6 to 3.3 Hz.
SCORING = replace(PROTOCOLS["toolbox"], low_hz=0.75, high_hz=2.5)
CLASSICAL_SIZE_PX = 72


class Network(NamedTuple):
    """`validated`: the best epoch is tested, not the last. `crop`: found once, or every second."""

    sources: tuple[str, ...]
    validated: bool = False
    crop: str = "toolbox"


_ALL, _REAL = ("ubfc", "pure", "scamps"), ("ubfc", "pure")
NETWORKS = {
    "tscan": Network(_ALL),
    "physnet": Network(_ALL),
    "deepphys": Network(_ALL),
    "efficientphys": Network(_ALL),
    "physformer": Network(_ALL, validated=True),
    "physmamba": Network(_REAL, validated=True),
    "rhythmformer": Network(_REAL, validated=True),
    "rhythmmamba": Network(_REAL, validated=True),
    "factorizephys": Network(_ALL, crop="toolbox-dynamic"),
    "ibvpnet": Network(("pure",), validated=True, crop="toolbox-dynamic"),
}
# The first 80% of the subjects train, and the rest validate. FactorizePhys trains on them all.
_PURE, _UBFC, _SCAMPS = public.PURE, public.UBFC, public.SCAMPS
TRAIN = {
    "pure": _PURE.subset("train", 8, 47, subject_number=range(1, 9)),
    "ubfc": _UBFC.subset("train", 33, 33, subject_number=range(1, 41)),
    "scamps": _SCAMPS.subset("train", 2000, 2000, split=("train",)),
}
VAL = {
    "pure": _PURE.subset("val", 2, 12, subject_number=(9, 10)),
    "ubfc": _UBFC.subset("val", 9, 9, subject_number=range(41, 50)),
    "scamps": _SCAMPS.subset("val", 400, 400, split=("val",)),
}
ALL_SCAMPS = _SCAMPS.subset("", 2800, 2800)
TEST = {
    "pure": _PURE.subset("", 10, 59),
    "ubfc": _UBFC.subset("", 42, 42, subject_number=public.UBFC_SET_2),
    "ubfc_phys": public.UBFC_PHYS.subset("", recordings=101, toolbox_excluded=(False,)),
    "mmpd": public.MMPD.subset("", 33, 660),
    # Still, rested, of skin type 3, under artificial light.
    "mmpd_easiest": public.MMPD.subset("easiest", toolbox_subset=(True,)),
}
NOMINAL_FPS = {"ubfc_phys": 35.0}
# Its configurations for released weights cut UBFC-Phys into 6 s clips; those that train keep 180.
CHECKPOINT_FRAMES = {("UBFC-Phys", model): 210 for model in ("tscan", "deepphys", "efficientphys")}

# The published MAE on PURE, UBFC-rPPG, UBFC-Phys and MMPD, by method and training set.
PAPER: dict[tuple[str, str | None], tuple[float | None, ...]] = {
    ("pos", None): (3.67, 4.00, 4.51, 12.36),
    ("green", None): (10.09, 19.81, 13.55, 21.68),
    ("ica", None): (4.77, 14.70, 10.03, 18.60),
    ("chrom", None): (5.77, 3.98, 4.49, 13.66),
    ("lgi", None): (4.61, 15.80, 6.27, 17.08),
    ("pbv", None): (3.91, 15.90, 12.34, 17.95),
    ("tscan", "ubfc"): (3.69, None, 5.13, 14.00),
    ("tscan", "pure"): (None, 1.29, 5.72, 13.93),
    ("tscan", "scamps"): (4.66, 3.62, 5.55, 19.05),
    ("physnet", "ubfc"): (9.36, None, 5.51, 10.23),
    ("physnet", "pure"): (None, 1.63, 5.07, 13.21),
    ("physnet", "scamps"): (20.08, 4.39, 7.28, 21.05),
    ("deepphys", "ubfc"): (5.54, None, 6.62, 17.49),
    ("deepphys", "pure"): (None, 1.21, 8.42, 16.92),
    ("deepphys", "scamps"): (3.95, 3.10, 4.75, 15.22),
    ("efficientphys", "ubfc"): (5.47, None, 4.93, 13.78),
    ("efficientphys", "pure"): (None, 2.07, 5.31, 14.03),
    ("efficientphys", "scamps"): (10.24, 12.64, 6.97, 20.41),
}
_COLUMN = {"pure": 0, "ubfc": 1, "ubfc_phys": 2, "mmpd": 3, "mmpd_easiest": 3}

DEPARTURES = ("Labels are aligned by their timestamps, not stretched to the frame count.",)
_PER_CLIP = (
    "Networks trained here normalise their input by each clip's statistics, not the whole "
    "video's, and their training clips are resampled to 30 fps."
)
_TWO_FILTERS = (
    "The Toolbox's configurations filter MMPD in two ways, and its table does not say which it "
    "used, so the same published result is shown for both."
)
_UNSORTED = "The Toolbox splits UBFC-rPPG in unsorted folder order; here subjects 1 to 40 train."
_MEDIAN_BOX = (
    "UBFC-Phys is cropped by the first frame's face box. Some of the Toolbox's configurations use "
    "the median of a box found every second."
)
_XSUB = "SCAMPS is cropped from its RawFrames. The Toolbox crops its Xsub frames."
BY_TEST = {"ubfc_phys": (_MEDIAN_BOX,), "mmpd": (_TWO_FILTERS,), "mmpd_easiest": (_TWO_FILTERS,)}
BY_MODEL = {
    "physformer": "PhysFormer's best epoch is chosen by its loss, not by its heart rate RMSE.",
    "rhythmmamba": "RhythmMamba's own repository scores by Welch's method, not the Toolbox's FFT.",
    "factorizephys": "FactorizePhys's faces are found by the Haar cascade, not by YOLO5Face.",
}


def _cropped(subset: Subset, crop: str, size_px: int) -> Subset:
    source: Source = replace(subset.source, crop=crop, size_px=size_px)
    return subset._replace(source=source)


def _published(model: str, source: str | None, test: str) -> tuple[float] | None:
    mae_bpm = PAPER.get((model, source), (None,) * 4)[_COLUMN[test]]
    return None if mae_bpm is None else (mae_bpm,)


def _protocol(variant: Variant) -> Protocol:
    return variant.protocol if isinstance(variant.protocol, Protocol) else SCORING


def _classical(model: str, test: str) -> Variant:
    split = Fold(None, _cropped(TEST[test], "toolbox", CLASSICAL_SIZE_PX))
    return Variant(model, model, (split,), departures=(OWN_CLASSICAL,), protocol=SCORING)


def _network(model: str, source: str, test: str) -> Variant:
    network, options = NETWORKS[model], {"form": "toolbox"}
    spec = models.create(model, **options).spec
    train, recipe, more = TRAIN[source], spec.recipe, {}
    if model == "factorizephys":
        train = TEST.get(source, ALL_SCAMPS)
        recipe = replace(recipe, epochs=1) if source == "scamps" else recipe
        more = {"factorization_steps": 3} if source == "pure" else {}
    subsets = train, TEST[test], *[VAL[source]] * network.validated
    clips = TapeConfig(
        stride_s=spec.frames / spec.fps, expand=0, random_offsets=False, labels="video"
    )
    own = [BY_MODEL[model]] if model in BY_MODEL else []
    own += [_XSUB] * (source == "scamps")
    return Variant(
        f"{model}, from {TRAIN[source].source.title}",
        model,
        (Fold(*(_cropped(subset, network.crop, spec.height) for subset in subsets)),),
        options=options | more,
        recipe=asdict(recipe),
        clips=clips,
        departures=(_PER_CLIP, *own, OWN_START, *[_UNSORTED] * (train == TRAIN["ubfc"])),
        # Its loader drops the frames after the last whole clip.
        protocol=replace(SCORING, clip_frames=spec.frames),
    )


def _variants(test: str) -> Iterator[Variant]:
    classical = [key for key in PAPER if key[1] is None]
    trained = [(model, source) for model, its in NETWORKS.items() for source in its.sources]
    for model, source in (*classical, *trained):
        if source != test:
            row = _network(model, source, test) if source else _classical(model, test)
            yield replace(
                row,
                paper=_published(model, source, test),
                group=TEST[test].title,
                departures=(*row.departures, *BY_TEST.get(test, ())),
                protocol=replace(_protocol(row), fps=NOMINAL_FPS.get(test, 30.0)),
            )


def from_checkpoint(variant: Variant, checkpoint: Path) -> Variant:
    """The row with released weights in place of its training."""
    untrue = (_PER_CLIP, OWN_START, _UNSORTED, _XSUB, BY_MODEL["physformer"])
    options, scoring = {}, _protocol(variant)
    if frames := CHECKPOINT_FRAMES.get((variant.folds[0].test.source.title, variant.model)):
        options, scoring = {"frames": frames}, replace(scoring, clip_frames=frames)
    return replace(
        variant,
        folds=tuple(Fold(None, split.test) for split in variant.folds),
        trained=False,
        training={"init": checkpoint},
        options=options,
        protocol=scoring,
        departures=tuple(each for each in variant.departures if each not in untrue),
    )


TABLE = PaperTable(
    "toolbox-cross",
    "rPPG-Toolbox's cross-dataset table, by test set.",
    tuple(variant for test in TEST for variant in _variants(test)),
    SCORING,
    metrics=("mae_bpm", "rmse_bpm", "mape_percent", "pearson_r", "snr_db"),
    departures=DEPARTURES,
    windows="consecutive",
)
