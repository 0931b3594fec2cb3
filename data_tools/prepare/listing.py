"""Which recordings a root holds; and if none, what it holds instead."""

import contextlib
import dataclasses
import io
import itertools
import pickle
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from data_tools.folders import walk
from data_tools.reader import Entry, Reader
from data_tools.readers import READERS, load_reader
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.user_code import code_file, explained, is_user_code
from rppg_jax.video.images import natural_order

_ARCHIVES = {".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".iso"}
_SURVEYED_FOLDERS = 2000


def list_entries(layout: str, root: Path, own: Reader | None = None) -> tuple[Reader, list[Entry]]:
    """The layout's reader or `own`, and its recordings in natural order, each named apart."""
    try:
        reader = own or load_reader(layout)
    except InputError as error:
        fitting = "" if is_user_code(layout) or not root.exists() else _fitting_layout(root)
        raise InputError(error.source, "; ".join(filter(None, [error.cause, fitting]))) from None
    if not root.exists():
        raise InputError(root, "no such file or folder")
    if own or is_user_code(layout):
        entries = _users_entries(reader, layout, root)
    else:
        entries = list(reader.find(root)) if root.is_dir() or layout == "manifest" else []
    if not entries:
        found, hint = _survey(root)
        hint = _fitting_layout(root) or _fitting_level(layout, root) or hint
        raise InputError(root, f"looked for {reader.looks_for}; found {found}; {hint}")
    return reader, sorted(_named_apart(entries, root), key=lambda entry: natural_order(entry.name))


def _users_entries(reader: Reader, layout: str, root: Path) -> list[Entry]:
    file = code_file(layout) if is_user_code(layout) else layout
    with contextlib.redirect_stdout(sys.stderr), explained(layout):
        entries = list(reader.find(root))
    if not all(isinstance(entry, Entry) and str(entry.name) for entry in entries):
        raise InputError(
            file, "its find function must return a named data_tools.reader.Entry for each recording"
        )
    try:
        pickle.dumps(entries)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(file, f"an Entry may hold plain values only ({error})") from None
    return [
        dataclasses.replace(e, name=str(e.name), subject=str(e.subject), path=Path(e.path))
        for e in entries
    ]


def _named_apart(entries: Sequence[Entry], root: Path) -> list[Entry]:
    """Recordings that share a name go by their paths, and are numbered if that is not enough."""
    counts = Counter(entry.name for entry in entries)
    if shared := [name for name, count in counts.items() if count > 1]:
        notice(
            f"{root}: {len(shared)} name(s) occur more than once, such as {shared[0]}; all are kept"
        )
    taken = {name for name, count in counts.items() if count == 1}
    renamed = []
    for entry in entries:
        if counts[entry.name] > 1:
            base = root if root.is_dir() else root.parent
            inside = entry.path.is_relative_to(base)
            place = entry.path.relative_to(base).as_posix() if inside else entry.name
            numbered = (f"{place} ({number})" for number in itertools.count(2))
            name = next(each for each in itertools.chain([place], numbered) if each not in taken)
            taken.add(name)
            entry = dataclasses.replace(entry, name=name)
        renamed.append(entry)
    return renamed


def _survey(root: Path) -> tuple[str, str]:
    """What is there, in a few words, and what to do about it."""
    kinds: Counter[str] = Counter()
    examples: dict[str, Path] = {}
    if not root.is_dir():
        found, kinds[root.suffix.lower()] = "a file, not a folder", 1
    else:
        for folder in itertools.islice(walk(root), _SURVEYED_FOLDERS):
            kinds.update({"image": folder.images} if folder.images else {})
            for path in (folder.path / name for name in folder.files):
                kind = path.suffix.lower() or "other"
                kinds[kind] += 1
                examples.setdefault(kind, path.relative_to(root))
        found = ", ".join(
            f"{count} {kind} file(s)" + (f" such as {examples[kind]}" if kind in examples else "")
            for kind, count in kinds.most_common(3)
        )
    if kinds.keys() & _ARCHIVES:
        return found, "unpack the archives first"
    return found or "no files", "check the folder, or list your own videos in a manifest"


def _fitting_layout(root: Path) -> str:
    names = list(READERS) if root.is_dir() else ["manifest"]
    fitting = [f"'{name}'" for name in names if _finds_any(READERS[name], root)]
    return f"it matches the layout {' or '.join(fitting)}" if fitting else ""


def _fitting_level(layout: str, root: Path) -> str:
    """Walking only looks down, so a root may be too deep."""
    if layout not in READERS:
        return ""
    if layout == "manifest" and root.is_dir():
        tables = itertools.islice(sorted(root.glob("*.csv")), 20)
        table = next((path for path in tables if _finds_any(READERS[layout], path)), None)
        return f"pass the manifest itself, {table}" if table else ""
    is_small = not any(itertools.islice(walk(root.parent), _SURVEYED_FOLDERS, None))
    if is_small and _finds_any(READERS[layout], root.parent):
        return f"the layout '{layout}' matches the parent folder, {root.parent}"
    return ""


def _finds_any(reader: Reader, root: Path) -> bool:
    with contextlib.suppress(InputError, OSError), contextlib.redirect_stderr(io.StringIO()):
        return any(True for _ in reader.find(root))
    return False
