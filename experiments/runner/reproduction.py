"""Run a paper's table on the datasets at hand, or plan it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flax.traverse_util import unflatten_dict

import rppg_jax
from experiments.protocols.description import Method, PaperTable, Subset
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
    methods, left_out = _runnable(setup, table)
    inventories = Inventories(setup)
    subsets = list(dict.fromkeys(subset for method in methods for subset in method.subsets))
    of_data = [*left_out, *departures.of_data(setup, inventories, subsets)]
    if not setup.simulated and any(_lacks_listed_rates(m, inventories) for m in methods):
        of_data.append(_NOT_LISTED)
    empty = [subset for subset in subsets if not inventories[subset.source].of(subset)]
    of_data += [
        f"{subset.title} is empty, so the rows that need it are left out." for subset in empty
    ]
    methods = [method for method in methods if not set(method.subsets) & set(empty)]
    of_data = list(dict.fromkeys(of_data))
    if setup.plan:
        plan = _plan(setup, table, methods, inventories)
        splits = tuple({s.title: _split(s, inventories) for s in subsets}.values())
        print(
            replace(plan, splits=splits, problems=(*of_data, *plan.problems)).markdown(setup.names)
        )
        return []
    if not methods:
        raise InputError(empty[0].title, "has no recordings; --plan lists what is missing")
    for line in of_data:
        notice(line)
    own = [*table.departures, *(line for method in methods for line in method.departures)]
    return run(
        replace(setup, only=()),
        table.name,
        [_variant(setup, table, method, inventories) for method in methods],
        table.scoring,
        table.level,
        title=table.title,
        metrics=table.metrics,
        departures=list(dict.fromkeys([*departures.of_flags(setup), *of_data, *own])),
    )


def _runnable(setup: Setup, table: PaperTable) -> tuple[list[Method], list[str]]:
    methods = chosen(setup, table.methods)
    sources = dict.fromkeys(subset.source for method in methods for subset in method.subsets)
    absent = [source for source in sources if not is_given(setup, source)]
    kept = [each for each in methods if not any(s.source in absent for s in each.subsets)]
    flags = dict.fromkeys(f"--{(s.otherwise or s).flag.replace('_', '-')}" for s in absent)
    if not kept:
        raise InputError(next(iter(flags)), NOT_GIVEN)
    return kept, [f"Rows that need {' or '.join(flags)} are left out."] if flags else []


def _has_listed_rates(subset: Subset | None, inventories: Inventories) -> bool:
    return bool(subset and any("listed_hr_bpm" in r for r in inventories[subset.source].of(subset)))


def _lacks_listed_rates(method: Method, inventories: Inventories) -> bool:
    train, test, _ = method.splits[0]
    wanted = (
        (method.clips.listed_rate, train),
        (method.scoring and method.scoring.listed_rate, test),
    )
    return any(asked and not _has_listed_rates(subset, inventories) for asked, subset in wanted)


@functools.cache
def _imported(model: str, checkpoint: Path, **options: Any) -> Predictor:
    if checkpoint.suffix == ".safetensors":
        return rppg_jax.load(checkpoint, **options)
    weights = import_weights(model, checkpoint)
    variables = unflatten_dict(dict(weights.arrays), sep=".")
    return rppg_jax.load(model, variables=variables, **{**weights.options, **options})


def _without_data(setup: Setup, table: PaperTable, method: Method) -> Variant:
    shown: dict[str, Any] = {"paper": method.paper, "group": method.group}
    shown |= {"protocol": method.scoring, "windows": table.windows}
    if method.checkpoint:
        predictor = _imported(method.model, method.checkpoint, **method.options)
        return Variant(method.name, predictor, **shown)
    if method.model in models.CLASSICAL:
        shown["windows"] = None  # They take whole videos in the toolkits.
        return Variant(method.name, method.model, options=method.options, **shown)
    recipe = dict(vars(method.recipe)) if method.recipe else {}
    if setup.is_shrunk:
        recipe = {key: recipe[key] for key in ("loss", "augmentation") if recipe}
    clips = {
        each.name: getattr(method.clips, each.name)
        for each in dataclasses.fields(TapeConfig)
        if getattr(method.clips, each.name) != each.default
    }
    options = dict(method.options)
    return Variant(
        method.name, method.model, (), options, recipe, trained=method.trained, clips=clips, **shown
    )


def _variant(setup: Setup, table: PaperTable, method: Method, inventories: Inventories) -> Variant:
    variant = _without_data(setup, table, method)
    folds = [
        Fold(*(subset and inventories[subset.source].part(subset) for subset in split))
        for split in method.splits
    ]
    changes: dict[str, Any] = {}
    if _lacks_listed_rates(method, inventories):
        changes["protocol"] = replace(method.scoring or table.scoring, listed_rate=False)
        if method.clips.listed_rate:
            changes["clips"] = {**variant.training["clips"], "listed_rate": False}
    return replace(variant, folds=folds, **changes)


def _split(subset: Subset, inventories: Inventories) -> PlannedSplit:
    recordings = {r["name"]: str(r["subject"]) for r in inventories[subset.source].of(subset)}
    expected = departures.counted(subset.subjects, subset.recordings)
    return PlannedSplit(subset.title, recordings, expected or "not stated")


def _plan(
    setup: Setup, table: PaperTable, methods: Sequence[Method], inventories: Inventories
) -> Plan:
    held = [inventories[subset.source] for method in methods for subset in method.subsets]
    if methods and all(each.path for each in held):
        variants = [_variant(setup, table, method, inventories) for method in methods]
        asked = [setup.limited(setup.sized(variant)) for variant in variants]
        return experiments.plan(asked, setup.out, seeds=setup.seeds, timed=setup.timed)
    paces: dict[str, Pace] = {}
    counted: set[object] = set()
    rows = []
    for method in methods:
        variant = setup.limited(setup.sized(_without_data(setup, table, method)))
        batch = variant.recipe.get("batch_size")
        key = repr((method.model, method.checkpoint, variant.options, batch, variant.trained))
        if key not in paces:
            paces[key] = experiments.measure_pace(variant, setup.timed)
        rows.append(_estimate(setup, method, variant, paces[key], inventories, counted))
    unwritten = {id(each.recordings) if setup.simulated else id(each): each for each in held}
    return Plan(setup.out, (), tuple(rows), (), sum(h.disk_bytes for h in unwritten.values()))


def _estimate(
    setup: Setup,
    method: Method,
    variant: Variant,
    pace: Pace,
    inventories: Inventories,
    counted: set,
) -> PlannedRow:
    """A row's work from its recordings' lengths, where no dataset file exists yet to count it."""
    spec = pace.spec
    recipe, clip_s = replace(spec.recipe, **variant.recipe), spec.frames / spec.fps

    def lengths_s(subset: Subset | None) -> list[float]:
        return [each["seconds"] for each in inventories[subset.source].of(subset)] if subset else []

    def clips(subset: Subset | None) -> int:
        stride_s = method.clips.stride_for(spec)
        return sum(max(math.floor((s - clip_s) / stride_s) + 1, 0) for s in lengths_s(subset))

    seeds = setup.seeds if method.splits[0].train else 1
    to_train = steps = validated = 0
    for train, _, val in method.splits:
        key = repr((method.model, variant.options, recipe, method.clips, train))
        if train and method.trained and key not in counted:
            counted.add(key)
            an_epoch = max(
                math.ceil(clips(train) * (1 + method.clips.copies) / recipe.batch_size), 1
            )
            length = variant.training.get("steps") or recipe.epochs * an_epoch
            to_train, steps = to_train + seeds, steps + seeds * length
            validated += seeds * math.ceil(length / an_epoch) * clips(val)
    tested_s = seeds * sum(sum(lengths_s(split.test)) for split in method.splits)
    runs = seeds * len(method.splits)
    return PlannedRow(variant.label, runs, to_train, steps, validated, tested_s, pace)
