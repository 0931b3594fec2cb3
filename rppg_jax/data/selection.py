"""`--split` and `--where`: which recordings of a dataset are meant."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

from rppg_jax.utils.errors import InputError, suggest

Split = Literal["train", "val", "test"]
Attributes = Mapping[str, Any]

_SPLIT_WORDS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}
_RLAP_FOLDS = {"-1": "excluded", "0": "val", "1": "train", "2": "train", "3": "train", "4": "test"}
_HELD_OUT_SHARE = 0.2  # For validation, and again for testing, as in RLAP.
_VALUES_LISTED = 12


def assign_splits(recordings: Sequence[Attributes]) -> list[str]:
    """Each recording's split: the stated one, else its fold's, else its subject's."""
    folds = {_text(recording["fold"]) for recording in recordings if "fold" in recording}
    by_fold = _RLAP_FOLDS if folds <= _RLAP_FOLDS.keys() else _SPLIT_WORDS
    stated = [_stated_split(recording, by_fold) for recording in recordings]
    subjects = [str(recording["subject"]) for recording in recordings]
    known = {subject: split for subject, split in zip(subjects, stated, strict=True) if split}
    by_subject = known | split_subjects(set(subjects) - known.keys())
    return [split or by_subject[subject] for subject, split in zip(subjects, stated, strict=True)]


def _stated_split(recording: Attributes, by_fold: Mapping[str, str]) -> str | None:
    if word := _text(recording.get("split", "")):
        return _SPLIT_WORDS.get(word, word)
    return by_fold.get(_text(recording.get("fold", "")))


def split_subjects(subjects: Iterable[str]) -> dict[str, str]:
    """60/20/20 in the order of the names' hashes; from three subjects on, no split is empty."""
    ranked = sorted(set(subjects), key=_name_hash)
    held_out = max(1, round(len(ranked) * _HELD_OUT_SHARE))
    tested = held_out if len(ranked) > 1 else 0
    validated = held_out if len(ranked) > 2 else 0
    splits = ["test"] * tested + ["val"] * validated + ["train"] * len(ranked)
    return dict(zip(ranked, splits, strict=False))


def _name_hash(name: str) -> bytes:
    # A folder's name may not be UTF-8; its stray bytes are spelled as the dataset file stores them.
    return hashlib.sha256(name.encode("utf-8", "backslashreplace")).digest()


def select(
    recordings: Sequence[Attributes], split: str | None, where: Sequence[str], source: object
) -> list[int]:
    """The positions of the recordings that meet every condition; never none."""
    if not recordings:
        raise InputError(source, "holds no recordings; `rppg info` says what was skipped")
    if split is not None and split not in get_args(Split):
        raise InputError("--split", f"no split '{split}'; {suggest(split, get_args(Split))}")
    conditions = ([f"split={split}"] if split else []) + list(where)
    wanted, unwanted = _parse(where)
    keys = {key for recording in recordings for key in recording}
    for key in [*wanted, *unwanted]:
        if key not in keys:
            raise InputError(source, f"no attribute '{key}'; there are {', '.join(sorted(keys))}")
    chosen = [
        position
        for position, recording in enumerate(recordings)
        if split in (None, recording.get("split"))
        and all(_is_any(recording, key, values) for key, values in wanted.items())
        and not any(_is_any(recording, key, values) for key, values in unwanted.items())
    ]
    if not chosen:
        named = dict.fromkeys([*(["split"] if split else []), *wanted, *unwanted])
        there_is = "; ".join(f"{k} is {list_counts(count_values(recordings, k))}" for k in named)
        raise InputError(source, f"no recording has {' and '.join(conditions)}; {there_is}")
    return chosen


def count_values(recordings: Iterable[Attributes], key: str) -> dict[str, int]:
    counts = Counter(str(recording[key]) for recording in recordings if key in recording)
    return dict(sorted(counts.items()))


def list_counts(counts: Mapping[str, int]) -> str:
    """As in `dark (2), lamp (5)`, cut short where there are many."""
    shown = [f"{value} ({count})" for value, count in counts.items()][:_VALUES_LISTED]
    more = len(counts) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def _parse(where: Sequence[str]) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
    values: dict[str, dict[str, set[str]]] = {"=": defaultdict(set), "!=": defaultdict(set)}
    for condition in where:
        found = re.fullmatch(r"(.+?)(!?=)(.+)", condition, re.DOTALL)
        if not found:
            raise InputError("--where", f"'{condition}' is neither KEY=VALUE nor KEY!=VALUE")
        key, relation, typed = found.groups()
        # The whole text counts too, since a value may itself hold a comma.
        values[relation][key.strip()] |= {part.strip() for part in [typed, *typed.split(",")]}
    return values["="], values["!="]


def _is_any(recording: Attributes, key: str, typed: set[str]) -> bool:
    if isinstance(recording.get(key), str):  # A condition may list thousands of names.
        return recording[key].strip() in typed
    return key in recording and any(_equals(recording[key], text) for text in typed)


def _equals(value: Any, typed: str) -> bool:
    if isinstance(value, bool):
        return typed.lower() in (("true", "yes", "1") if value else ("false", "no", "0"))
    if isinstance(value, int | float):
        try:
            return float(typed) == value
        except ValueError:
            return False
    return str(value).strip() == typed


def _text(value: Any) -> str:
    """A fold that came through a spreadsheet may be 3, 3.0 or '3'."""
    return str(value).strip().lower().removesuffix(".0")
