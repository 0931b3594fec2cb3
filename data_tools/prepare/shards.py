"""Sharing one `prepare` among the tasks of a job array.

Each task writes its own parts, and a note of how far it has come. The notes alone tell the merge
whether all have finished, since a cluster's locks may not reach from one node to another.
"""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from data_tools.prepare.parts import SHARD_NOTE, parts_folder
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output
from rppg_jax.utils.locks import exclusive

_Item = TypeVar("_Item")
_LISTED = 12


class Shard(NamedTuple):
    """One of `total` shares, numbered from 1."""

    number: int
    total: int

    @classmethod
    def parse(cls, shard: str | tuple[int, int]) -> "Shard":
        """From I/N. Arrays count from 0 or from 1, so 0/N is the same share as N/N."""
        text = shard if isinstance(shard, str) else "/".join(map(str, shard))
        found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,6})\s*", text)
        number, total = map(int, found.groups()) if found else (0, 0)
        if not total or number > total:
            hint = "give I/N, with I from 1 to N (or from 0 to N-1), such as 3/8"
            raise InputError("--shard", f"cannot be '{text}'; {hint}")
        return cls(number or total, total)

    def of(self, items: Sequence[_Item]) -> Sequence[_Item]:
        """Dealt out in turn, so that long and short recordings spread evenly."""
        return items[self.number - 1 :: self.total]


@contextlib.contextmanager
def shard_folder(out: Path, shard: Shard, settings: Mapping[str, Any]) -> Iterator[Path]:
    """The folder for the parts of `out`. The shard counts as finished if the block succeeds."""
    folder = parts_folder(out)
    note = folder / f"shard-{shard.number}-of-{shard.total}.json"

    def write(finished: bool) -> None:
        with atomic_output(note, overwrite=True) as partial:
            partial.write_text(json.dumps({"finished": finished, "settings": settings}))

    held = InputError(
        out, f"another `rppg prepare` is working on shard {shard.number}; wait for that one"
    )
    with exclusive(note.with_suffix(".lock"), held):
        write(False)
        yield folder
        write(True)


def require_finished(out: Path, settings: Mapping[str, Any]) -> None:
    """Refuse to merge while shards may be at work, or with settings that would discard theirs."""
    folder = parts_folder(out)
    notes = _read_notes(folder)
    if not notes:
        return
    alike = {shard: note for shard, note in notes.items() if note["settings"] == settings}
    if not alike:
        theirs = next(iter(notes.values()))["settings"]
        key = next(key for key in {**settings, **theirs} if settings.get(key) != theirs.get(key))
        cause = f"its shards were made with {key} {theirs.get(key)}, not {settings.get(key)}"
        raise InputError(out, f"{cause}; pass the same flags, or delete {folder} to start again")
    finished = {shard for shard, note in alike.items() if note["finished"]}
    # An array may have been started again with another number of tasks.
    waiting = {
        total: [str(n) for n in range(1, total + 1) if (n, total) not in finished]
        for total in sorted({shard.total for shard in alike})
    }
    total, numbers = min(waiting.items(), key=lambda each: len(each[1]))
    if numbers:
        listed = ", ".join(numbers[:_LISTED]) + (", ..." if len(numbers) > _LISTED else "")
        cause = f"shard(s) {listed} of {total} have not finished with these flags"
        instead = f"to prepare them in this process, delete {folder / 'shard-*'}"
        raise InputError(out, f"{cause}; wait for them or run them again; {instead}")


def _read_notes(folder: Path) -> dict[Shard, dict[str, Any]]:
    notes = {}
    for path in sorted(folder.iterdir()):
        if found := re.fullmatch(rf"{SHARD_NOTE}\.json", path.name):
            with contextlib.suppress(OSError, ValueError):  # Its shard then counts as unfinished.
                notes[Shard(int(found[1]), int(found[2]))] = json.loads(path.read_text())
    return notes
