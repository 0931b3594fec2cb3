"""The jobs that an experiment needs, each in a place named by what decides its outcome.

That is its settings, its data's content, and its model's traced program. So a renamed variant, a
moved file or an edited comment finds its finished work, and an edited layer does not.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_jax.data import Part, open_dataset
from rppg_jax.experiments.design import (
    Fold,
    Folds,
    Variant,
    as_folds,
    as_part,
    require_train_fields,
)
from rppg_jax.experiments.jobs import Job, cause_of
from rppg_jax.inference.loading import load
from rppg_jax.inference.onnx_model import is_onnx
from rppg_jax.inference.predictor import Predictor
from rppg_jax.models.registry import Architecture, wrap_object
from rppg_jax.models.spec import ModelSpec
from rppg_jax.runs.identity import hashed_name, run_name, without_defaults
from rppg_jax.runs.settings import merge
from rppg_jax.training import TrainConfig
from rppg_jax.training.plan import Plan, make_plan
from rppg_jax.training.programs import model_digest
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.utils.options import options_of
from rppg_jax.utils.user_code import code_digest, is_user_code
from rppg_jax.weights.resolve import resolve_model, stored_path
from rppg_jax.weights.variables import digest


class Trial(NamedTuple):
    """A variant on one fold with one seed. Trials that need the same weights share a job."""

    job: Job
    result: Path
    test: Part
    # The trainer's, if it trains.
    plan: Plan | None


@dataclass
class Scheduled:
    variant: Variant
    # By seed, then by fold.
    trials: list[list[Trial]] = field(default_factory=list)
    # Why it cannot be run at all.
    refusal: str | None = None
    notes: list[str] = field(default_factory=list)


class _Test(NamedTuple):
    identity: str
    subjects: frozenset[str]


def schedule(
    variants: Sequence[Variant],
    out: str | Path,
    folds: Folds,
    seeds: int | Sequence[int],
    shared: Mapping[str, Any],
) -> list[Scheduled]:
    """Check each variant, and find its trials. Nothing is written."""
    require_train_fields(shared, "run")
    seeds = list(range(seeds) if isinstance(seeds, int) else seeds)
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("--seeds", "must be 1 or more, and no seed may be repeated")
    if local_path(out).is_file():
        raise InputError(out, "is a file; name a folder for the experiment")
    variants = [dataclasses.replace(v, folds=v.folds or as_folds(folds)) for v in variants]
    if not variants:
        raise InputError("run", "needs one variant or more")
    scheduler, found = _Scheduler(Path(out).absolute(), seeds, shared), []
    for variant in variants:
        if not variant.folds:
            raise InputError(variant.label, "has no data; set its folds, or pass them to run()")
        try:
            found.append(scheduler.schedule(variant))
        except Exception as error:
            found.append(Scheduled(variant, refusal=cause_of(error)))
            notice(f"{variant.label} cannot be run: {found[-1].refusal}")
    return found


def pending_jobs(scheduled: Sequence[Scheduled]) -> list[Job]:
    """Seed by seed, so that every row has a first figure early."""
    by_seed = [(at, row) for each in scheduled for at, row in enumerate(each.trials)]
    jobs = {id(t.job): t.job for _, row in sorted(by_seed, key=lambda pair: pair[0]) for t in row}
    return [job for job in jobs.values() if job.pending]


def train_config(variant: Variant, fold: Fold, shared: Mapping[str, Any]) -> TrainConfig:
    """The variant's settings over the shared ones, on the fold's data."""
    own = {**variant.training, "options": variant.options, "recipe": variant.recipe}
    settings = merge(shared, own)
    data = {"train": () if settings.get("simulation") else fold.train, "val": fold.val}
    for role, prefix in (("train", ""), ("val", "val_")):
        if isinstance(part := data[role], Part) and role not in settings:
            split, where = settings.pop(f"{prefix}split", None), settings.pop(f"{prefix}where", ())
            where = (where,) if isinstance(where, str) else where
            data[role] = Part(part.dataset, split or part.split, (*as_part(part).where, *where))
    return TrainConfig(variant.model, **data | settings)


def find_model(variant: Variant, shared: Mapping[str, Any]) -> tuple[Any, bool]:
    """The model without weights, and whether this variant trains it."""
    if isinstance(variant.model, Predictor):
        if variant.training or variant.recipe:
            cause = "a Predictor is tested as it is; to fine-tune it, pass it as init"
            raise InputError(variant.label, cause)
        return variant.model, False
    if is_onnx(variant.model):
        loaded = load(variant.model, **variant.options)
        return find_model(dataclasses.replace(variant, model=loaded), shared)
    find = resolve_model if isinstance(variant.model, str | Path) else wrap_object
    model = find(variant.model, variant.options)
    if not _has_parameters(model):
        return model, False
    if options := shared.get("options"):
        model = find(variant.model, {**options, **variant.options})
    return model, variant.trained


class _Scheduler:
    def __init__(self, out: Path, seeds: Sequence[int], shared: Mapping[str, Any]) -> None:
        self._out, self._seeds, self._shared = out, seeds, shared
        self._jobs: dict[str, Job] = {}
        # Each reads every label, or traces a model.
        self._plan, self._program = remembering(make_plan), remembering(_program)
        self._test = functools.cache(_read_test)

    def schedule(self, variant: Variant) -> Scheduled:
        model, trains = find_model(variant, self._shared)
        scheduled = Scheduled(variant, [[] for _ in self._seeds])
        cutting = {"windows": variant.windows} if variant.windows else {}
        for number, fold in enumerate(variant.folds, 1):
            part = as_part(fold.test)
            test = self._test(part)
            tested = hashed_name("", test.identity, cutting)
            if trains:
                plan = self._plan(train_config(variant, fold, self._shared))
                where = f", fold {number}" if len(variant.folds) > 1 else ""
                jobs = self._training(variant.label + where, plan)
                scheduled.notes += _leaks(variant.label + where, plan, test)
            else:
                plan, jobs = None, self._testing(variant, model)
            for trials, (key, job) in zip(scheduled.trials, jobs, strict=True):
                job = self._jobs.setdefault(key, job)
                result = self._out / "results" / f"{key}-{tested}.h5"
                job.tests[result] = part, cutting
                trials.append(Trial(job, result, part, plan))
        return scheduled

    def _training(self, label: str, plan: Plan) -> list[tuple[str, Job]]:
        identity, program, jobs = plan.identity(), self._program(plan.architecture), []
        for seed in (plan.config.seed + seed for seed in self._seeds):
            key = run_name(identity | {"seed": seed}, program, plan.steps)
            config, run = dataclasses.replace(plan.config, seed=seed), self._out / "runs" / key
            jobs.append(
                (key, Job(f"{label}, seed {seed}", config.model, config.options, config, run))
            )
        return jobs

    def _testing(self, variant: Variant, model: Any) -> list[tuple[str, Job]]:
        job = Job(variant.label, variant.model, variant.options)
        if _has_parameters(model):
            settings = merge(self._shared, {**variant.training, "options": variant.options})
            options = settings["options"]
            job = dataclasses.replace(job, options=options, init=settings.get("init"))
            stored = isinstance(variant.model, str | Path) and stored_path(variant.model)
            if job.init is None and not stored:
                program, first = self._program(model), settings.get("seed", 0)
                drawn = [
                    Job(f"{variant.label}, seed {seed}", variant.model, options, seed=seed)
                    for seed in (first + seed for seed in self._seeds)
                ]
                return [(hashed_name(model.name, program, each.seed), each) for each in drawn]
        predictor = job.predictor()
        if trained := predictor.trained:
            program = self._program(trained.architecture)
            key = hashed_name(trained.architecture.name, program, digest(trained.variables))
        else:
            key = hashed_name(predictor.name, _behaviour(predictor, variant.model))
        return [(key, job)] * len(self._seeds)


def remembering(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """As `functools.cache`, for arguments that have no hash."""
    known: list[tuple[Any, Any]] = []

    def remembered(argument: Any) -> Any:
        for earlier, answer in known:
            with contextlib.suppress(ValueError, TypeError):  # Arrays have no plain equality.
                if earlier == argument:
                    return answer
        known.append((argument, function(argument)))
        return known[-1][1]

    return remembered


def _has_parameters(model: Any) -> bool:
    return isinstance(model, Architecture) and "params" in model.shapes


def _spec(spec: ModelSpec) -> dict[str, Any]:
    return without_defaults(options_of(spec), options_of(ModelSpec(2, 1, 1)))


def _program(model: Architecture) -> list:
    return [model_digest(model), _spec(model.spec)]


def _behaviour(predictor: Predictor, function: Any) -> list:
    """A plain function cannot be traced, so it is known by its code and its answer to one clip."""
    clip = np.random.default_rng(0).random(predictor.spec.clip_shape, np.float32)
    outputs = predictor.spec.named(predictor(clip)).values()
    answer = hashlib.sha256(b"".join(each.tobytes() for each in outputs)).hexdigest()
    code = code_digest(predictor.name) if is_user_code(predictor.name) else ""
    if inspect.isfunction(function):
        numbers = [each for each in function.__code__.co_consts if isinstance(each, int | float)]
        code = repr((function.__code__.co_code, numbers))
    return [answer, code, _spec(predictor.spec)]


def _read_test(part: Part) -> _Test:
    with open_dataset(part.dataset) as dataset:
        chosen = dataset.recordings(part.split, part.where)
        subjects = frozenset(f"{dataset.cohort}/{each.subject}" for each in chosen)
    return _Test(part.identity(), subjects)


def _leaks(label: str, plan: Plan, test: _Test) -> list[str]:
    seen = (clips.subjects for clips in (*plan.train_sources, *plan.val_sources))
    if count := len(test.subjects & frozenset().union(*seen)):
        notice(note := f"{label} is tested on {count} subject(s) seen in training or validation.")
        return [note]
    return []
