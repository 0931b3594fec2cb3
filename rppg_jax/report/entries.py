"""Result files, scored and named so that they can be told apart."""

import hashlib
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.result import read_results, result_header
from rppg_jax.data.scoring import score_result
from rppg_jax.eval import Protocol, RecordingScore, Scores

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


@dataclass(frozen=True)
class Entry:
    """One result file.

    Attributes:
        label: Unique among the entries that were loaded together.
        dataset_name: The name of the file that it was evaluated on; empty if unknown.
        label_digests: For each recording that has waves, a digest of its reference pulse.
        index: Its place among the entries that were loaded together.
    """

    label: str
    path: Path
    scores: Scores
    dataset_name: str
    simulated: bool
    label_digests: Mapping[str, bytes]
    index: int = 0

    @property
    def colour(self) -> str:
        return COLOURS[self.index % len(COLOURS)]

    @property
    def rate_only(self) -> bool:
        """Whether it has heart rates, but no waveform that they came from."""
        rows = scored_rows(self.scores)
        return bool(rows) and all(np.isnan([row.waveform_r, row.snr_db]).all() for row in rows)

    @property
    def title(self) -> str:
        return f"{self.label} (simulated)" if self.simulated else self.label


def load_entries(
    paths: Sequence[str | Path], how: str | Protocol | Callable[[Path], Entry]
) -> list[Entry]:
    """Score each file, once however often it is named: by a protocol, or by a function."""
    for path in paths:  # A bad last file is refused before the first is scored.
        result_header(path)
    distinct = {Path(path).resolve(): Path(path) for path in paths}
    entries = [how(at) if callable(how) else load_entry(at, how) for at in distinct.values()]
    return [replace(entries[at], label=name, index=at) for at, name in enumerate(_labels(entries))]


def dataset_link(result: Path) -> str:
    """Where the result's dataset was when it was evaluated; empty if unknown."""
    with hdf5.open_file(result, "result") as file:
        return str(hdf5.read_attributes(file).get("dataset", ""))


def load_entry(path: Path, protocol: str | Protocol) -> Entry:
    scores = score_result(path, protocol)
    marked = any(row.attributes.get("simulated") in (True, "True") for row in scores.recordings)
    digests = {
        one.name: hashlib.sha256(one.label.astype(np.float32).tobytes()).digest()
        for one in read_results(path)
    }
    name = dataset_link(path).replace("\\", "/").rpartition("/")[2]
    return Entry(scores.model, path, scores, name, marked, digests)


def _labels(entries: Sequence[Entry]) -> list[str]:
    """The model's name; with the dataset's if those differ, and the file's if that is needed."""
    several = len({entry.dataset_name for entry in entries} - {""}) > 1
    names = [
        f"{entry.label} on {entry.dataset_name}" if several and entry.dataset_name else entry.label
        for entry in entries
    ]
    files = [entry.path.resolve() for entry in entries]
    labels = []
    for name, file in zip(names, files, strict=True):
        alike = [other for same, other in zip(names, files, strict=True) if same == name]
        if len(alike) > 1:
            unique = Counter(other.name for other in alike)[file.name] == 1
            name += f" [{file.name if unique else file.relative_to(os.path.commonpath(alike))}]"
        labels.append(printable(name))
    return labels


def printable(text: object) -> str:
    """Text without what a page or a figure cannot hold: control codes and stray bytes."""
    if str(text).isprintable():
        return str(text)
    unfit = ("Cc", "Cs", "Cn")
    return "".join("\ufffd" if unicodedata.category(c) in unfit else c for c in str(text))


def subject(row: RecordingScore) -> str:
    """A recording that names no subject counts as one of its own."""
    return str(row.attributes.get("subject", row.name))


def error_bpm(row: RecordingScore) -> float:
    return row.predicted_bpm - row.true_bpm


def scored_rows(scores: Scores) -> list[RecordingScore]:
    return [row for row in scores.recordings if row.skipped is None]


def worst_first(scores: Scores) -> list[RecordingScore]:
    """By falling error of the rate; the skipped recordings, which have none, come last."""
    skipped = [row for row in scores.recordings if row.skipped is not None]
    return sorted(scored_rows(scores), key=lambda row: -abs(error_bpm(row))) + skipped
