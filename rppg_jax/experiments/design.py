"""What an experiment is made of."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rppg_jax.data import Part, open_dataset
from rppg_jax.eval.protocols import Protocol, find_protocol
from rppg_jax.training import TrainConfig
from rppg_jax.utils.errors import InputError, valid_choices
from rppg_jax.utils.files import local_path


class Fold(NamedTuple):
    """The training, test and optional validation data of one cross-validation fold.

    Each is a `Part` or a path; `train` and `val` may also be lists, or tapes. With `val`, the
    weights with the lowest validation loss are tested; without it, the last ones.
    """

    train: Any
    test: Any
    val: Any = None


# A `Fold`, several, or a dataset file to be used `by_split`.
Folds = Fold | Sequence[Fold] | str | Path


@dataclass(frozen=True, init=False)
class Variant:
    """One configuration in an experiment, which becomes one row of its table.

    Extra keyword arguments are `TrainConfig` fields, such as `steps` or `ema`.

    Attributes:
        name: The row's name.
        model: Whatever `TrainConfig` takes. A `Predictor`, a plain function or a method without
            parameters is only tested.
        folds: The folds, whose test recordings are scored together. If empty, those passed to
            `run`.
        options: Overrides of the model's fields.
        recipe: Overrides of its `Recipe` (hyperparameters).
        paper: Published results to show: MAE, RMSE, Pearson r and, optionally, SD.
        group: Each row is compared with the first of its group.
        trained: If false, the initial weights are tested: random, unless some are given.
        training: The extra keyword arguments. `train` and `val` replace the fold's, and `seed` is
            added to each of the experiment's seeds.
        protocol: The evaluation protocol for this row, overriding the experiment's.
        windows: How a video is cut for testing, as in `evaluate`.
        departures: How this row differs from its paper. The table lists them.
    """

    name: str
    model: Any
    folds: Sequence[Fold]
    options: Mapping[str, Any]
    recipe: Mapping[str, Any]
    paper: tuple[float | None, ...] | None
    group: str
    trained: bool
    training: Mapping[str, Any]
    protocol: str | Protocol | None
    windows: str | None
    departures: tuple[str, ...]

    def __init__(
        self,
        name: str,
        model: Any,
        folds: Folds = (),
        options: Mapping[str, Any] | None = None,
        recipe: Mapping[str, Any] | None = None,
        paper: tuple[float | None, ...] | None = None,
        group: str = "",
        trained: bool = True,
        training: Mapping[str, Any] | None = None,
        *,
        protocol: str | Protocol | None = None,
        windows: str | None = None,
        departures: Sequence[str] = (),
        **fields: Any,
    ) -> None:
        fields = {**(training or {}), **fields}
        require_train_fields(fields, str(name))
        folds = as_folds(folds)
        values = (str(name), model, folds, options or {}, recipe or {}, paper, str(group), trained)
        lines = (departures,) if isinstance(departures, str) else tuple(departures)
        rest = (fields, protocol and find_protocol(protocol), windows, lines)
        for field, value in zip(dataclasses.fields(Variant), (*values, *rest), strict=True):
            object.__setattr__(self, field.name, value)

    @property
    def label(self) -> str:
        """The name, with the group if there is one."""
        return f"{self.group}: {self.name}" if self.group else self.name


def require_train_fields(fields: Mapping[str, Any], owner: str) -> None:
    known = {field.name for field in dataclasses.fields(TrainConfig)} - {"model"}
    for key in fields:
        if key not in known:
            raise InputError(owner, f"no setting '{key}'; {valid_choices(key, known)}")


def as_part(chosen: Part | str | Path) -> Part:
    """In one spelling, so that equal parts compare equal."""
    dataset, split, where = chosen if isinstance(chosen, Part) else Part(chosen)
    return Part(local_path(dataset), split, (where,) if isinstance(where, str) else tuple(where))


def as_folds(folds: Folds) -> list[Fold]:
    if isinstance(folds, str | Path):
        return by_split(folds)
    listed = [folds] if isinstance(folds, Fold) else list(folds)
    if not all(isinstance(fold, Fold) for fold in listed):
        raise InputError("folds", "must be a dataset file, a Fold, or a list of Folds")
    return listed


def by_split(dataset: str | Path, test_where: tuple[str, ...] = ()) -> list[Fold]:
    """Return one fold with the dataset's own train, val and test splits.

    `test_where` filters the test recordings by KEY=VALUE or KEY!=VALUE.
    """
    return [Fold(Part(dataset, "train"), Part(dataset, "test", test_where), Part(dataset, "val"))]


def across(source: str | Path, target: str | Path) -> list[Fold]:
    """Return one cross-dataset fold: train and validate on `source`, test on all of `target`."""
    return [Fold(Part(source, "train"), Part(target), Part(source, "val"))]


def subject_folds(dataset: str | Path, count: int = 5, where: tuple[str, ...] = ()) -> list[Fold]:
    """Return `count` subject-independent folds for cross-validation.

    The dataset's official folds are used if it has that many. Otherwise its subjects are assigned
    to folds in a deterministic order. `where` filters the recordings first.
    """
    if count < 2:
        raise InputError("count", f"must be 2 folds or more, not {count}")
    with open_dataset(dataset) as opened:
        attributes = [recording.attributes for recording in opened.recordings(None, where)]
    official = {str(each.get("fold")) for each in attributes}
    if len(official) == count and "None" not in official:
        key, members = "fold", [[fold] for fold in sorted(official)]
    else:
        names = {str(each["subject"]) for each in attributes}
        ranked = sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())
        if len(ranked) < count:
            raise InputError(dataset, f"has {len(ranked)} subjects, too few for {count} folds")
        key, members = "subject", [ranked[first::count] for first in range(count)]

    def part(relation: str, values: list[str]) -> Part:
        return Part(dataset, None, (*where, *(f"{key}{relation}{value}" for value in values)))

    return [Fold(part("!=", values), part("=", values)) for values in members]
