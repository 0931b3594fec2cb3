"""A download's recordings and their splits, before any video is decoded."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from data_tools.prepare.convert import Settings
from data_tools.prepare.job import Job, Outcome
from data_tools.prepare.listing import list_entries
from data_tools.published import Index, published_attributes, read_index
from data_tools.reader import Entry, Reader
from data_tools.readers import rlap
from rppg_jax.data.selection import assign_splits
from rppg_jax.utils.console import progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.utils.user_code import absolute_reference, is_user_code


class Download(NamedTuple):
    """What was found under a root. `own` is the reader, if that was given as an object."""

    layout: str
    root: Path
    own: Reader | None
    reader: Reader
    entries: Sequence[Entry]
    folds: Index | None

    @property
    def base(self) -> Path:
        """The folder from which its files are named."""
        return self.root if self.root.is_dir() else self.root.parent

    def splits(self, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
        """Each entry's split, and what the papers say of it.

        Skipped entries count too, so that fixing one moves no subject.
        """
        read = [{**_known(e), **outcomes[e.name].attributes, "name": e.name} for e in self.entries]
        published = published_attributes(self.layout, read, self.folds)
        stated = [_known(entry) | own for entry, own in zip(self.entries, published, strict=True)]
        splits = assign_splits(stated)
        return [own | {"split": split} for own, split in zip(published, splits, strict=True)]


def find_download(
    layout: str | Reader, root: str | Path, video: str | None, index: str | Path | None
) -> Download:
    root = Path(os.path.abspath(local_path(root)))  # noqa: PTH100 (resolving loses a link's name)
    own, name = layout if isinstance(layout, Reader) else None, _layout_name(layout)
    if video and name != "rlap":
        raise InputError("--video", "only the layout rlap has several videos to choose from")
    if index is not None and name != "rlap":
        raise InputError("--index", "only the layout rlap has an index")
    folds = None if index is None else read_index(local_path(index))
    reader, entries = list_entries(name, root, own)
    entries = rlap.choose_video(entries, video) if video else entries
    return Download(name, root, own, reader, entries, folds)


def list_download(
    layout: str | Reader,
    root: str | Path,
    *,
    video: str | None = None,
    index: str | Path | None = None,
) -> list[dict[str, Any]]:
    """List the recordings that `prepare_dataset` would find, without decoding any video.

    Only the labels and the videos' headers are read. The arguments are those of `prepare_dataset`.

    Returns:
        For each recording its `name`, `subject`, `split` and other attributes, and `problem`: why
        it would be skipped, or None. One without a problem also has `has_nir`, `labelled`, and
        where that is known its number of `frames`.
    """
    download = find_download(layout, root, video, index)
    job = Job(download.layout, download.base, Settings(), Path(os.devnull), reader=download.own)
    entries = download.entries
    outcomes = {
        e.name: job.inspect(e) for e in progress(entries, label="listing", unit="recording")
    }
    return [
        {
            **_known(entry),
            **outcome.attributes,
            **split,
            "name": entry.name,
            "problem": outcome.cause,
        }
        for entry, outcome, split in zip(
            entries, outcomes.values(), download.splits(outcomes), strict=True
        )
    ]


def _layout_name(layout: str | Reader) -> str:
    if isinstance(layout, Reader):
        read = layout.read
        return f"{getattr(read, '__module__', 'reader')}:{getattr(read, '__name__', 'read')}"
    if not is_user_code(layout):
        return layout.lower().replace("_", "-")
    local_path(layout)
    return absolute_reference(layout)


def _known(entry: Entry) -> dict[str, object]:
    stated = {key: value for key, value in entry.attributes.items() if value is not None}
    return {**stated, "subject": entry.subject}
