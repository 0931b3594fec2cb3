"""The training clips that a dataset file gives, counted and named but not yet read."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.clips import Cutting
from rppg_jax.data.config import Labels, TapeConfig
from rppg_jax.data.crop import Crop
from rppg_jax.data.cutting import Skipped, choose, clip_extras, commonest_crop, pixel_type
from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.raw_rows import signature
from rppg_jax.models.spec import Modality, ModelSpec
from rppg_jax.utils.console import progress


@dataclass(frozen=True)
class DatasetClips:
    """The training clips that a dataset file provides for one model, cut on the fly.

    It has the same description as a `Tape`, and keeps no file open.

    Attributes:
        path: The file.
        spec: The model's spec.
        config: The clip configuration, with its defaults resolved.
        dtype: The pixel type: uint8, or float32 in 0..1.
        subjects: As `cohort/subject`, comparable with those of tapes and other datasets.
        identity: A hash that is equal for the same recordings cut the same way, wherever the file
            is. It covers every timestamp and label, and three frames of each recording.
        counts: The number of clips per epoch, for each recording that provides any.
        crop: The crop method of most of its recordings; None if unknown.
        extras: The shape, for one clip, of each other array that its batches hold.
        extras_identity: A hash of those arrays; empty if there are none.
    """

    path: Path
    spec: ModelSpec
    config: TapeConfig
    dtype: np.dtype
    subjects: frozenset[str] = field(repr=False)
    identity: str
    counts: dict[str, int] = field(repr=False)
    crop: Crop | None
    # For the reader: the file as it was found, and where each counted recording lies in it.
    location: Path = field(repr=False)
    signature: tuple[int, int] = field(repr=False)
    cohort: str = field(repr=False)
    groups: tuple[str, ...] = field(repr=False)
    group_subjects: tuple[str, ...] = field(default=(), repr=False)
    extras: dict[str, tuple[int, ...]] = field(default_factory=dict)
    extras_identity: str = ""

    def __len__(self) -> int:
        return sum(self.counts.values())

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        return self.spec.clip_shape

    @property
    def fps(self) -> float:
        return float(self.spec.fps)

    @property
    def modalities(self) -> tuple[Modality, ...]:
        return self.spec.modalities

    @property
    def labelled(self) -> bool:
        return not self.config.unlabelled

    @property
    def labels(self) -> Labels:
        return self.config.labels

    def __enter__(self) -> "DatasetClips":
        return self

    def __exit__(self, *_: object) -> None:
        return None


def open_dataset_clips(path: Path, spec: ModelSpec, config: TapeConfig) -> DatasetClips:
    """Read each chosen recording's times and label. What is left out is told on stderr."""
    config = config.filled_in(spec, for_tape=False)
    dtype, omissions = pixel_type(spec, config), Skipped()
    digest = hashlib.sha256(_settings(spec, config, dtype).encode())
    counts, groups, subjects, of_extras = {}, [], [], hashlib.sha256()
    with open_dataset(path, need_labels=not config.unlabelled) as dataset:
        found = signature(path.stat())
        chosen = choose(dataset, spec, config)
        extras = clip_extras(chosen, spec)
        for recording in progress(chosen, label="index", unit="recording"):
            cutting = Cutting.of(dataset.cohort, recording, spec, config, extras)
            count, left_out = cutting.draws, cutting.left_out
            if not config.random_offsets:
                plans = cutting.plans()
                count, left_out = len(plans), cutting.left_out_by(plans)
            omissions.add(f"{path.name}:{recording.name}", left_out, count)
            if count:
                counts[recording.name] = count
                groups.append(recording.group.name)
                subjects.append(hdf5.storable_text(f"{dataset.cohort}/{recording.subject}"))
                runs = [(run.start, run.stop) for run in cutting.runs]
                digest.update(json.dumps([cutting.name_seed, runs, cutting.listed_bpm]).encode())
                digest.update(np.concatenate([cutting.times_s, cutting.bvp], dtype="<f8").tobytes())
                digest.update(recording.sample_pixels(spec.modalities))
                for name, values in cutting.extras.items():
                    of_extras.update(name.encode() + values.astype("<f8").tobytes())
        if not counts:
            raise omissions.no_clips(path, spec, config)
        omissions.tell()
        return DatasetClips(
            path=path,
            spec=spec,
            config=config,
            dtype=dtype,
            subjects=frozenset(subjects),
            identity=digest.hexdigest()[:16],
            counts=counts,
            crop=commonest_crop(chosen),
            location=path.absolute(),
            signature=found,
            cohort=dataset.cohort,
            groups=tuple(groups),
            group_subjects=tuple(subjects),
            extras=extras,
            extras_identity=of_extras.hexdigest()[:16] if extras else "",
        )


def _settings(spec: ModelSpec, config: TapeConfig, dtype: np.dtype) -> str:
    """All that decides the clips. Defaults are left out, so that a new field changes nothing."""
    changed = {
        each.name: getattr(config, each.name)
        for each in dataclasses.fields(config)
        if getattr(config, each.name) != each.default
        and each.name not in ("split", "where", "keep_float")  # These show in what they lead to.
    }
    output = spec.output if config.labels == "video" else None
    model = [spec.clip_shape, float(spec.fps), spec.modalities, output, dtype.name]
    return json.dumps([model, changed], sort_keys=True, default=int)
