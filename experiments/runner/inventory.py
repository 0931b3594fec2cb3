"""What the user holds of a public dataset: its recordings, and a dataset file of them."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from data_tools import Settings, list_download, prepare_dataset, published_attributes
from experiments.protocols.description import Source, Subset
from experiments.runner import shrunk
from experiments.runner.setup import Setup
from rppg_jax import InputError
from rppg_jax.data import Part, open_dataset

FPS = 30
Attributes = dict[str, Any]


@dataclass(frozen=True)
class Inventory:
    """Under --plan, nothing has been written for it.

    Attributes:
        path: The dataset file; None if it is yet to be made, which takes `disk_bytes`.
        recordings: The attributes of each usable one, with its `name` and `seconds`.
        unusable: The cause for each of the others.
        stands_in: Its names are not the published ones, so its splits are made up.
        remarks: Other ways in which it is not what the paper had.
    """

    path: Path | None
    recordings: Sequence[Attributes]
    unusable: Mapping[str, str] = field(default_factory=dict)
    disk_bytes: int = 0
    stands_in: bool = False
    remarks: tuple[str, ...] = ()

    def of(self, subset: Subset) -> list[Attributes]:
        return [each for each in self.recordings if subset.holds(each)]

    def part(self, subset: Subset) -> Part:
        """By name, since older files lack the attributes that the papers select by."""
        assert self.path
        chosen = self.of(subset)
        names = tuple(f"name={each['name']}" for each in chosen)
        return Part(self.path, None, names if len(chosen) < len(self.recordings) else ())


def is_given(setup: Setup, source: Source) -> bool:
    if setup.simulated:
        return source.flag in shrunk.DATASETS or bool(source.otherwise or source.altered)
    named = getattr(setup, source.flag, None) is not None
    return named or bool(source.otherwise and is_given(setup, source.otherwise))


class Inventories:
    """Finds each source once. Unless only planning, it prepares or simulates what is missing."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._found: dict[object, Inventory] = {}
        self._list = functools.cache(list_download)

    def __getitem__(self, source: Source) -> Inventory:
        if source not in self._found:
            self._found[source] = self._find(source)
        return self._found[source]

    def _find(self, source: Source) -> Inventory:
        setup = self._setup
        if source.altered:
            whole = self[replace(source, altered=None)]
            if not setup.plan:
                assert whole.path
                return replace(whole, path=source.altered(setup, whole.path))
            size = whole.path.stat().st_size if whole.path else whole.disk_bytes
            return replace(whole, path=None, disk_bytes=size)
        if source.otherwise and (setup.simulated or getattr(setup, source.flag, None) is None):
            return self._within(source, source.otherwise)
        if setup.simulated:
            found = self._simulated(source)
        elif (given := setup.dataset(source.flag)).is_dir():
            found = self._download(source, given)
        else:
            found = self._file(given)
        return _as_published(setup, source, found)

    def _within(self, source: Source, other: Source) -> Inventory:
        """Another copy of the videos, from the same download if that has it."""
        root = None if self._setup.simulated else self._setup.dataset(other.flag)
        if root and root.is_dir():
            try:
                return _as_published(self._setup, source, self._download(source, root))
            except InputError as error:
                if error.source != "--video":
                    raise
        return self[other]

    def _file(self, path: Path) -> Inventory:
        if path not in self._found:
            with open_dataset(path) as dataset:
                recordings = [
                    {
                        **each.attributes,
                        "name": each.name,
                        "seconds": float(np.ptp(each.times_s)),
                        "has_nir": "nir" in each.frame_sizes,
                        "size_px": each.frame_sizes["rgb"][0],
                        "detector": dataset.made_by.get("detector"),
                    }
                    for each in dataset.all_recordings
                ]
                self._found[path] = Inventory(path, recordings, dataset.skipped)
        return self._found[path]

    def _simulated(self, source: Source) -> Inventory:
        setup, config = self._setup, self._setup.stand_in(source.flag)
        if not setup.plan or setup.simulated_file(source.flag).exists():
            return self._file(setup.dataset(source.flag))
        names = [f"s{number + 1:03}" for number in range(config.subjects)]
        facts = {"seconds": config.seconds, "has_nir": config.nir, "simulated": True}
        recordings = [{"name": name, "subject": name, **facts} for name in names]
        empty = Inventory(None, recordings, disk_bytes=_disk_bytes(recordings, config.size))
        return self._found.setdefault(source.flag, empty)

    def _download(self, source: Source, root: Path) -> Inventory:
        setup = self._setup
        settings = Settings(
            size_px=shrunk.SIZE_PX if setup.shrunk else source.size_px,
            detector=setup.detector,
            crop="face" if setup.detector == "none" else source.crop,
        )
        which: dict[str, Any] = {"video": source.video}
        which["index"] = setup.rlap_index if source.layout == "rlap" else None
        place = setup.place("datasets", root.resolve(), settings, which)
        path = place.with_name(f"{source.layout}-{place.name}.h5")
        if not setup.plan:
            workers = 0 if setup.shrunk else None
            prepare_dataset(
                source.layout, root, path, settings, workers=workers, overwrite=True, **which
            )
            return self._file(path)
        listed = self._list(source.layout, root, **which)
        made = {"crop": settings.crop, "size_px": settings.size_px, "detector": setup.detector}
        recordings = [
            {**each, **made, "seconds": (each.get("frames") or 0) / FPS or source.seconds}
            for each in listed
            if not each["problem"]
        ]
        unusable = {each["name"]: each["problem"] for each in listed if each["problem"]}
        if path.exists():
            kept = self._file(path)
            if {each["name"] for each in recordings} <= {
                *(each["name"] for each in kept.recordings),
                *kept.unusable,
            }:
                return kept
        return Inventory(None, recordings, unusable, _disk_bytes(recordings, settings.size_px))


def _disk_bytes(recordings: Sequence[Attributes], size_px: int) -> int:
    """Each frame as uint8, and its 8x8 copy as float32."""
    planes = sum(each["seconds"] * FPS * (3 + bool(each.get("has_nir"))) for each in recordings)
    return round(planes * (size_px**2 + 4 * 8 * 8))


def with_published(setup: Setup, layout: str, recordings: Sequence[Attributes]) -> list[Attributes]:
    """With what the papers select by. What `prepare` stored holds, unless an index is named."""
    index = setup.rlap_index if layout == "rlap" else None
    completed = []
    for own, known in zip(recordings, published_attributes(layout, recordings, index), strict=True):
        task = re.search(r"[/\\]([RET]\d)\b", f"{own['name']} {own.get('path', '')}")
        known = {**known, "published": bool(known), **({"task": task[1]} if task else {})}
        completed.append(known | own if "subject_number" in own and not index else own | known)
    return completed


def _as_published(setup: Setup, source: Source, found: Inventory) -> Inventory:
    recordings = with_published(setup, source.layout, found.recordings)
    stands_in = source.layout != "scamps" and not any(each["published"] for each in recordings)
    subjects = sorted({str(each["subject"]) for each in recordings})
    rank = {subject: at for at, subject in enumerate(subjects)}
    remarks = []
    if stands_in:
        recordings = [_stand_in(setup, source, each, rank) for each in recordings]
    if source.layout == "vipl-hr" and not any("fold" in each for each in recordings):
        recordings = [{**each, "fold": rank[str(each["subject"])] % 5 + 1} for each in recordings]
        if not stands_in:
            remarks.append(
                "VIPL-HR came without fold/*.mat, so its subjects are assigned to folds here."
            )
    return replace(found, recordings=recordings, stands_in=stands_in, remarks=tuple(remarks))


def _stand_in(setup: Setup, source: Source, own: Attributes, rank: Mapping[str, int]) -> Attributes:
    """Attributes that spread any dataset's subjects over the published splits."""
    at = rank[str(own["subject"])]
    number = 1 + round(at * (source.last_subject - 1) / max(len(rank) - 1, 1))
    made_up = {"subject_number": number, "toolbox_excluded": False, "toolbox_subset": True}
    if source.layout != "rlap":
        return own | made_up
    fold = at % 5 if setup.simulated else {"train": 1, "val": 0, "test": 4}.get(own["split"])
    return {"task": "R1", **own, **made_up, "fold": fold}
