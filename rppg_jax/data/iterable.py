"""A user's own batches as a source of training clips: any iterable, or a Grain dataset."""

import hashlib
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.data.sources import Part
from rppg_jax.utils.errors import InputError

Batch = dict[str, np.ndarray]

_READ_AHEAD = 4  # Grain would hold 500 batches.


class Batches:
    """An iterable of batches, of which only the first has been read.

    It is described as a `Tape` is, though nothing is known of its subjects or its crop.
    """

    identity = "batches()"
    subjects: frozenset[str] = frozenset()
    labelled, labels, crop = True, "clip", None

    def __init__(self, items: Iterable, first: Any, name: str) -> None:
        self._items, self.path = items, name
        self.first = self._as_arrays(first)
        self.size = len(self.first["clip"])
        # A Grain dataset that repeats for ever gives this as its length.
        self.is_endless = isinstance(items, Sized) and len(items) == sys.maxsize
        self.length = len(items) if isinstance(items, Sized) and not self.is_endless else None
        self.is_iterator = isinstance(items, Iterator)
        content = b"".join(self.first[key].tobytes() for key in sorted(self.first))
        self.extras_identity = hashlib.sha256(content).hexdigest()[:16]

    def __str__(self) -> str:
        return self.identity

    def once(self, skip: int = 0) -> Iterator[Batch]:
        """One pass, from batch `skip` on."""
        items = itertools.chain([self.first], self._items) if self.is_iterator else self._items
        return map(self._as_arrays, _iterate(items, skip))

    def repeated(self, skip: int) -> Iterator[Batch]:
        """Pass after pass, from batch `skip` on. An iterator ends after its only one."""
        if self.is_iterator or self.is_endless:
            return self.once(skip)
        if self.length:
            return itertools.chain(self.once(skip % self.length), self._passes())
        return itertools.islice(self._passes(), skip, None)  # Only reading finds the place.

    def _passes(self) -> Iterator[Batch]:
        while first := next(batches := self.once(), None):
            yield first
            yield from batches

    def _as_arrays(self, batch: Any) -> Batch:
        if not isinstance(batch, Mapping) or np.ndim(batch.get("clip", 0)) != 5:
            wanted = 'dictionaries whose "clip" is (batch, time, height, width, channel)'
            raise InputError(self.path, f"must be files, or an iterable of batches: {wanted}")
        arrays, size = {key: np.asarray(x) for key, x in batch.items()}, len(batch["clip"])
        for key, x in arrays.items():
            if x.dtype.kind in "OSU" or x.shape[:1] not in ((), (size,)):
                raise InputError(self.path, f"batch['{key}'] must be numbers, one row per clip")
        return {key: x if x.ndim else np.full(size, x) for key, x in arrays.items()}


def _iterate(items: Any, skip: int = 0) -> Iterator:
    grain = sys.modules.get("grain")
    if grain and isinstance(items, grain.MapDataset):
        rest = items[skip:] if skip else items
        return iter(
            rest.to_iter_dataset(grain.ReadOptions(_READ_AHEAD, _READ_AHEAD), allow_nones=True)
        )
    return itertools.islice(items, skip, None) if skip else iter(items)


def as_sources(given: Any, name: str) -> tuple:
    """The files in `train=` or `val=`; or one `Batches`, of which only the first is read."""
    if given is None or isinstance(given, str | Path | Part | Batches):
        return (given,) if given else ()
    if isinstance(given, Mapping) or (
        not hasattr(given, "__iter__") and not hasattr(given, "__getitem__")
    ):
        raise InputError(name, "must be files, or an iterable of batches such as a list")
    items = _iterate(given)
    for first in items:
        if not isinstance(first, str | Path | Part | Batches):
            return (Batches(given, first, name),)
        sources = (first, *items)
        if len(sources) > 1 and not all(isinstance(each, str | Path | Part) for each in sources):
            raise InputError(name, "must be either files or one iterable of batches")
        return sources
    return ()
