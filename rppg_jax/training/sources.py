"""The tapes and dataset files that a config names, opened and checked against each other."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rppg_jax.data import Clips, Part, TapeConfig, is_tape, open_clips, open_dataset
from rppg_jax.data.iterable import Batches
from rppg_jax.models.spec import ModelSpec
from rppg_jax.training.config import TrainConfig
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file
from rppg_jax.utils.options import with_options

Source = Any  # A path, a `Part` or `Batches`.


def _path(source: Source) -> str:
    return str(source.dataset if isinstance(source, Part) else source)


def _takes_selection(source: Source) -> bool:
    return not isinstance(source, Part | Batches) and not is_tape(source)


def _lacks_labels(source: Source) -> bool:
    if not isinstance(source, Part) or is_tape(source.dataset):
        return False
    with open_dataset(source.dataset, need_labels=False) as dataset:
        labels = (each.bvp for each in dataset.recordings(source.split, source.where))
        return not any(np.diff(bvp[np.isfinite(bvp)]).any() for bvp in labels)


def selections(config: TrainConfig) -> tuple[tuple[Source, ...], tuple[Source, ...]]:
    """The training and the validation sources, each dataset file as the part that is meant."""
    for flag, sources, asked in (
        ("--split", config.train, config.split),
        ("--where", config.train, config.where),
        ("--val-split", config.val, config.val_split),
        ("--val-where", config.val, config.val_where),
    ):
        if asked and not any(map(_takes_selection, sources)):
            cause = "selects recordings of a dataset file, but none is given"
            raise InputError(flag, f"{cause}; a tape holds what rppg tape selected")

    def validating(source: Source) -> Part:
        file = require_file(_path(source))
        files = (_path(each) for each in config.train if not isinstance(each, Batches))
        trained_on = any(file.samefile(require_file(other)) for other in files)
        if trained_on and config.split == "train" and not config.val_split:
            return Part(file, "val", config.val_where or config.where)
        return Part(file, config.val_split, config.val_where)

    train = [
        Part(require_file(_path(each)), config.split, config.where)
        if _takes_selection(each)
        else each
        for each in config.train
    ]
    val = [validating(each) if _takes_selection(each) else each for each in config.val]
    return tuple(train), tuple(val)


def open_sources(
    config: TrainConfig, spec: ModelSpec, unsupervised: bool
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    train, val = selections(config)
    only_tapes = all(isinstance(each, Batches) or is_tape(_path(each)) for each in (*train, *val))
    if only_tapes and config.clips.keys() - ({"unlabelled"} if train else set()):
        raise InputError("--clips", "sets how a dataset file is cut into clips, but none is given")
    if selecting := {"split", "where"} & config.clips.keys():
        raise InputError(
            "--clips", f"does not accept {min(selecting)}; give it as a separate setting"
        )
    cutting = with_options(TapeConfig(unlabelled=unsupervised), config.clips, "--clips")

    def opened(source: Source, how: TapeConfig) -> Clips | Batches:
        if isinstance(source, Batches):
            return _checked(source, config, spec)
        if config.objective and "unlabelled" not in config.clips and _lacks_labels(source):
            notice(f"{_path(source)} has no labels, so the objective gets none from it")
            how = dataclasses.replace(how, unlabelled=True)
        return open_clips(source, spec, how)

    training = tuple(opened(each, cutting) for each in train)
    validation = tuple(opened(each, cutting.for_validation()) for each in val)
    if not config.allow_shared_subjects:
        sides = ([x for x in side if isinstance(x, Clips)] for side in (training, validation))
        _require_unseen_subjects(*sides)
    return training, validation


def _checked(batches: Batches, config: TrainConfig, spec: ModelSpec) -> Batches:
    if (shape := batches.first["clip"].shape[1:]) != spec.clip_shape:
        raise InputError(
            batches.path, f"has clips of {shape}, but the model takes {spec.clip_shape}"
        )
    if batches in config.val and (batches.is_iterator or batches.is_endless):
        raise InputError(
            "val", "is read at every validation, so it must end and restart, as a list does"
        )
    if batches in config.train and (config.workers or config.clips.get("unlabelled")):
        raise InputError("train", "is an iterable, so it takes neither workers nor clips")
    return batches


def require_labels(sources: Sequence[Clips], loss: str) -> None:
    for source in sources:
        if not source.labelled:
            fix = "use --loss sinc or --loss contrast-phys, or clips with labels"
            raise InputError(source.path, f"is unlabelled, but the loss {loss} needs labels; {fix}")


def _require_unseen_subjects(train: Sequence[Clips], val: Sequence[Clips]) -> None:
    seen = frozenset().union(*(source.subjects for source in train))
    for source in val:
        shared = sorted(name.partition("/")[2] or name for name in source.subjects & seen)
        if shared or any(source.identity == other.identity for other in train):
            kind = "tape" if all(is_tape(other.path) for other in train) else "data"
            raise InputError(
                source.path,
                f"shares subjects with the training {kind} ({', '.join(shared[:3]) or 'all'}); "
                "select with --split, or pass --allow-shared-subjects",
            )
