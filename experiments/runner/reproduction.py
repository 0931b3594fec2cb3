"""Run a paper's table on the datasets at hand, or plan it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flax.traverse_util import unflatten_dict

import rppg_jax
from experiments.protocols.description import PaperTable, Subset
from experiments.runner import departures
from experiments.runner.inventory import Inventories, is_given
from experiments.runner.setup import NOT_GIVEN, Setup
from experiments.runner.table import chosen, run
from rppg_jax import InputError, Predictor, experiments, models
from rppg_jax.cli import notice
from rppg_jax.data import TapeConfig
from rppg_jax.experiments import Fold, Pace, Plan, PlannedRow, PlannedSplit, Row, Variant
from rppg_jax.weights import import_weights

_NOT_LISTED = (
    "VIPL-HR's file lacks the heart rates of gt_HR.csv, so the ground truth comes from its "
    "reference waveform; prepare it again to include them."
)


def reproduce(setup: Setup, table: PaperTable) -> list[Row]:
    """Run a paper's table, then print and save it, without the rows whose datasets are missing."""
    variants, left_out = _runnable(setup, table)
    inventories = Inventories(setup)
    subsets = list(dict.fromkeys(subset for variant in variants for subset in _subsets(variant)))
    of_data = [*left_out, *departures.of_data(setup, inventories, subsets)]
    if not setup.simulated and any(_lacks_listed_rates(m, inventories) for m in variants):
        of_data.append(_NOT_LISTED)
    empty = [subset for subset in subsets if not inventories[subset.source].of(subset)]
    of_data += [
        f"{subset.title} is empty, so the rows that need it are left out." for subset in empty
    ]
    variants = [variant for variant in variants if not set(_subsets(variant)) & set(empty)]
    of_data = list(dict.fromkeys(of_data))
    if setup.plan:
        plan = _plan(setup, table, variants, inventories)
        splits = tuple({s.title: _split(s, inventories) for s in subsets}.values())
        print(
            replace(plan, splits=splits, problems=(*of_data, *plan.problems)).markdown(setup.names)
        )
        return []
    if not variants:
        raise InputError(empty[0].title, "has no recordings; --plan lists what is missing")
    for line in of_data:
        notice(line)
    return run(
        replace(setup, only=()),
        table.name,
        [_on_files(setup, table, variant, inventories) for variant in variants],
        table.scoring,
        table.level,
        title=table.title,
        metrics=table.metrics,
        departures=[*departures.of_flags(setup), *of_data, *table.departures],
    )


def _subsets(variant: Variant) -> list[Subset]:
    return [subset for fold in variant.folds for subset in fold if subset]


def _clips(variant: Variant) -> TapeConfig:
    return variant.training.get("clips", TapeConfig())


def _runnable(setup: Setup, table: PaperTable) -> tuple[list[Variant], list[str]]:
    variants = chosen(setup, table.variants)
    sources = dict.fromkeys(subset.source for variant in variants for subset in _subsets(variant))
    absent = [source for source in sources if not is_given(setup, source)]
    kept = [each for each in variants if not any(s.source in absent for s in _subsets(each))]
    flags = dict.fromkeys(f"--{(s.otherwise or s).flag.replace('_', '-')}" for s in absent)
    if not kept:
        raise InputError(next(iter(flags)), NOT_GIVEN)
    return kept, [f"Rows that need {' or '.join(flags)} are left out."] if flags else []


def _has_listed_rates(subset: Subset | None, inventories: Inventories) -> bool:
    return bool(subset and any("listed_hr_bpm" in r for r in inventories[subset.source].of(subset)))


def _lacks_listed_rates(variant: Variant, inventories: Inventories) -> bool:
    train, test, _ = variant.folds[0]
    wanted = (
        (_clips(variant).listed_rate, train),
        (getattr(variant.protocol, "listed_rate", False), test),
    )
    return any(asked and not _has_listed_rates(subset, inventories) for asked, subset in wanted)


@functools.cache
def _imported(model: str, checkpoint: Path, **options: Any) -> Predictor:
    if checkpoint.suffix == ".safetensors":
        return rppg_jax.load(checkpoint, **options)
    weights = import_weights(model, checkpoint)
    variables = unflatten_dict(dict(weights.arrays), sep=".")
    return rppg_jax.load(model, variables=variables, **{**weights.options, **options})


def _without_data(setup: Setup, table: PaperTable, variant: Variant) -> Variant:
    if variant.model in models.CLASSICAL:  # They take whole videos in the toolkits.
        return replace(variant, folds=())
    variant = replace(variant, folds=(), windows=table.windows)
    if checkpoint := variant.training.get("init"):
        predictor = _imported(variant.model, checkpoint, **variant.options)
        return replace(variant, model=predictor, options={}, recipe={}, training={}, trained=True)
    kept = ("loss", "augmentation") if setup.is_shrunk else variant.recipe
    recipe = {key: value for key, value in variant.recipe.items() if key in kept}
    clips = {key: x for key, x in vars(_clips(variant)).items() if x != getattr(TapeConfig, key)}
    return replace(variant, recipe=recipe, training={**variant.training, "clips": clips})


def _on_files(
    setup: Setup, table: PaperTable, variant: Variant, inventories: Inventories
) -> Variant:
    folds = [
        Fold(*(subset and inventories[subset.source].part(subset) for subset in fold))
        for fold in variant.folds
    ]
    if _lacks_listed_rates(variant, inventories):
        protocol = replace(table.protocol_of(variant), listed_rate=False)
        variant = replace(variant, protocol=protocol)
        if _clips(variant).listed_rate:
            clips = replace(_clips(variant), listed_rate=False)
            variant = replace(variant, training={**variant.training, "clips": clips})
    return replace(_without_data(setup, table, variant), folds=folds)


def _split(subset: Subset, inventories: Inventories) -> PlannedSplit:
    recordings = {r["name"]: str(r["subject"]) for r in inventories[subset.source].of(subset)}
    expected = departures.counted(subset.subjects, subset.recordings)
    return PlannedSplit(subset.title, recordings, expected or "not stated")


def _plan(
    setup: Setup, table: PaperTable, variants: Sequence[Variant], inventories: Inventories
) -> Plan:
    held = [inventories[subset.source] for variant in variants for subset in _subsets(variant)]
    if variants and all(each.path for each in held):
        on_files = [_on_files(setup, table, variant, inventories) for variant in variants]
        asked = [setup.limited(setup.sized(each)) for each in on_files]
        return experiments.plan(asked, setup.out, seeds=setup.seeds, timed=setup.timed)
    paces: dict[str, Pace] = {}
    counted: set[object] = set()
    rows = []
    for variant in variants:
        sized = setup.limited(setup.sized(_without_data(setup, table, variant)))
        batch = sized.recipe.get("batch_size")
        key = repr(
            (variant.model, variant.training.get("init"), sized.options, batch, sized.trained)
        )
        if key not in paces:
            paces[key] = experiments.measure_pace(sized, setup.timed)
        rows.append(_estimate(setup, variant, sized, paces[key], inventories, counted))
    unwritten = {id(each.recordings) if setup.simulated else id(each): each for each in held}
    return Plan(setup.out, (), tuple(rows), (), sum(h.disk_bytes for h in unwritten.values()))


def _estimate(
    setup: Setup,
    variant: Variant,
    sized: Variant,
    pace: Pace,
    inventories: Inventories,
    counted: set,
) -> PlannedRow:
    """A row's work from its recordings' lengths, where no dataset file exists yet to count it."""
    spec = pace.spec
    recipe, clip_s = replace(spec.recipe, **sized.recipe), spec.frames / spec.fps

    def lengths_s(subset: Subset | None) -> list[float]:
        return [each["seconds"] for each in inventories[subset.source].of(subset)] if subset else []

    def clips(subset: Subset | None) -> int:
        stride_s = _clips(variant).stride_for(spec)
        return sum(max(math.floor((s - clip_s) / stride_s) + 1, 0) for s in lengths_s(subset))

    seeds = setup.seeds if variant.folds[0].train else 1
    to_train = steps = validated = 0
    for train, _, val in variant.folds:
        key = repr((variant.model, sized.options, recipe, _clips(variant), train))
        if train and variant.trained and key not in counted:
            counted.add(key)
            an_epoch = max(
                math.ceil(clips(train) * (1 + _clips(variant).copies) / recipe.batch_size), 1
            )
            length = sized.training.get("steps") or recipe.epochs * an_epoch
            to_train, steps = to_train + seeds, steps + seeds * length
            validated += seeds * math.ceil(length / an_epoch) * clips(val)
    tested_s = seeds * sum(sum(lengths_s(fold.test)) for fold in variant.folds)
    runs = seeds * len(variant.folds)
    return PlannedRow(sized.label, runs, to_train, steps, validated, tested_s, pace)
