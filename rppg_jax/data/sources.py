"""Where training clips come from: tapes and dataset files, opened the same way."""

import dataclasses
import hashlib
import math
from pathlib import Path
from typing import NamedTuple

from rppg_jax.data import hdf5
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.cutting import warn_of_other_resize
from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.dataset_clips import DatasetClips, open_dataset_clips
from rppg_jax.data.tape import Tape, open_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError

# What decides the meaning of a tape's clips, with the value that a tape has if it states none.
_FIXED_BY_TAPE = {"labels": "clip", "listed_rate": False, "resize": "area"}


class Part(NamedTuple):
    """A subset of a dataset file's recordings, selected as by `--split` and `--where`."""

    dataset: str | Path
    split: str | None = None
    where: tuple[str, ...] = ()

    def identity(self) -> str:
        """Return a hash of the selected recordings, independent of the file's location.

        See `Recording.identity`.
        """
        with open_dataset(self.dataset, need_labels=False) as dataset:
            each = [recording.identity for recording in dataset.recordings(self.split, self.where)]
        return hashlib.sha256("".join(each).encode()).hexdigest()[:16]


Clips = Tape | DatasetClips
Source = str | Path | Part | Clips


def is_tape(path: str | Path) -> bool:
    """Return True for a tape and False for a dataset file; raise `InputError` for any other."""
    with hdf5.open_file(path) as file:
        kind = hdf5.kind_of(file)
    if kind == "result":
        raise InputError(path, "is a result file; name a dataset file or a tape")
    return kind == "tape"


def open_clips(
    source: Source, spec: ModelSpec | None = None, config: TapeConfig | None = None
) -> Clips:
    """Validate a source of training clips and return its description.

    Use `clip_batches` to read the clips.

    Args:
        source: A tape, a dataset file, or a `Part` of one, whose split and filters, if it has any,
            override those of `config`. Clips that are already open are returned unchanged.
        spec: The model's spec. A dataset file requires it, and other sources must match it.
        config: How a dataset file is cut. A tape keeps its own clips and copies, but `unlabelled`
            hides its labels.
    """
    if isinstance(source, Clips):
        return _fitting(source, spec)
    path, split, where = source if isinstance(source, Part) else Part(source)
    config = config or TapeConfig()
    config = dataclasses.replace(config, split=split or config.split, where=where or config.where)
    if is_tape(path):
        tape = _tape_as_asked(open_tape(path), config)
        _fitting(tape, spec)
        if spec and tape.made_by:  # PhysBench's tapes do not tell.
            warn_of_other_resize(path, tape.made_by.get("resize", "area"), spec)
        return tape
    if spec is None:
        raise InputError(
            path, "is a dataset file, so cutting it into clips needs a model; pass spec=model.spec"
        )
    return open_dataset_clips(Path(path), spec, config)


def _tape_as_asked(tape: Tape, config: TapeConfig) -> Tape:
    if config.split or config.where:
        raise InputError(
            tape.path,
            "is a tape, whose recordings were selected when it was made; remove --split and "
            "--where, or pass the dataset file",
        )
    for name, default in _FIXED_BY_TAPE.items():
        asked, found = getattr(config, name), tape.made_by.get(name, default)
        if asked not in (getattr(TapeConfig, name), found):
            cause = f"was made with {name}={found}, not {asked}"
            raise InputError(tape.path, f"{cause}; run rppg tape again, or pass the dataset file")
    if config.unlabelled and tape.labelled:
        return dataclasses.replace(tape, labelled=False, identity=f"{tape.identity}-unlabelled")
    return tape


def _fitting(clips: Clips, spec: ModelSpec | None) -> Clips:
    if spec and (clips.clip_shape != spec.clip_shape or not math.isclose(clips.fps, spec.fps)):
        raise InputError(
            clips.path,
            f"has clips of {clips.clip_shape} at {clips.fps:g} fps, but the model takes "
            f"{spec.clip_shape} at {spec.fps:g}; run rppg tape --model with this model, or pass "
            "the dataset file",
        )
    return clips
