"""What an experiment is made of."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rppg_jax.data.dataset import open_dataset
from rppg_jax.errors import InputError


class Part(NamedTuple):
    """Some of a dataset's recordings, as `--split` and `--where` choose them."""

    dataset: Path
    split: str | None = None
    where: tuple[str, ...] = ()


class Fold(NamedTuple):
    """Without `val`, the last weights are tested."""

    train: Part
    test: Part
    val: Part | None = None


@dataclass(frozen=True)
class Variant:
    """A row of the table. The folds' test recordings are scored together."""

    name: str
    model: str
    folds: Sequence[Fold]
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    # The paper's MAE, RMSE and Pearson r, where it gives them.
    paper: tuple[float | None, float | None, float | None] | None = None
    # Each row is compared with the first of its group.
    group: str = ""
    # Off, the model keeps its random weights.
    trained: bool = True


def by_split(dataset: Path, test_where: tuple[str, ...] = ()) -> list[Fold]:
    return [Fold(Part(dataset, "train"), Part(dataset, "test", test_where), Part(dataset, "val"))]


def across(source: Path, target: Path) -> list[Fold]:
    """Train and validate on one dataset, and test on all of another."""
    return [Fold(Part(source, "train"), Part(target), Part(source, "val"))]


def subject_folds(dataset: Path, count: int = 5, where: tuple[str, ...] = ()) -> list[Fold]:
    """The dataset's own folds if it has as many; else its subjects, dealt out in a stable order."""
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
