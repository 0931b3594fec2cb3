"""Tape files: training clips with their labels, ours and PhysBench's."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.config import Labels, TapeConfig
from rppg_jax.data.crop import Crop, crop_of
from rppg_jax.data.extras import TAKEN_NAMES
from rppg_jax.data.tape_writer import write_tape
from rppg_jax.models.spec import CHANNELS, Modality

__all__ = ["Tape", "TapeConfig", "open_tape", "write_tape"]

PHYSBENCH_FPS = 30.0  # Its tapes state none; its datasets are nominally all at this rate.

_MODALITIES: list[tuple[Modality, ...]] = [("rgb",), ("nir",), ("rgb", "nir")]


@dataclass(frozen=True)
class Tape:
    """The description of a tape: a file of preprocessed training clips.

    It keeps no file open; `with open_tape(path) as tape` works too.

    Attributes:
        path: The file.
        length: The number of clips.
        clip_shape: Frames, height, width and channels.
        dtype: The pixel type: uint8, or a float in 0..1.
        fps: The frame rate of every clip.
        modalities: The cameras that the channels come from: RGB, NIR or both.
        subjects: As `cohort/subject`, comparable between tapes. PhysBench's tapes name none.
        identity: A hash that is equal for tapes with the same content, wherever they are.
        made_by: How the file was made; empty for PhysBench's.
        labelled: False if its waveforms are zeros, as in a tape made with `--unlabelled`.
        crop: The crop method of most of its recordings; None if unknown.
        extras: The shape, for one clip, of each other array that its batches hold.
        extras_identity: A hash of those arrays for some of its clips; empty if there are none.
    """

    path: Path
    length: int
    clip_shape: tuple[int, int, int, int]
    dtype: np.dtype
    fps: float
    modalities: tuple[Modality, ...]
    subjects: frozenset[str]
    identity: str
    made_by: dict[str, Any]
    labelled: bool = True
    crop: Crop | None = None
    extras: dict[str, tuple[int, ...]] = field(default_factory=dict)
    extras_identity: str = ""

    @property
    def labels(self) -> Labels:
        """How its label waveforms were normalised; see `TapeConfig`."""
        return self.made_by.get("labels", "clip")

    def __len__(self) -> int:
        return self.length

    def __enter__(self) -> "Tape":
        return self

    def __exit__(self, *_: object) -> None:
        return None


def open_tape(path: str | Path) -> Tape:
    """Validate a tape file and return its description. `clip_batches` reads its clips."""
    with hdf5.open_file(path, "tape") as file:
        header = hdf5.read_attributes(file) if hdf5.is_ours(file) else {}
        clips = hdf5.array(file, "vid")
        length, frames, height, width, channels = _shape(clips)
        waves = hdf5.array(file, "bvp_normalized", (length, frames))
        hdf5.array(file, "bvp", (length, frames))
        per_clip = hdf5.array if header else hdf5.optional_array
        for key in ("index", "hr_bpm", "speed"):
            per_clip(file, key, (length,))
        subjects = per_clip(file, "subject", (length,), kinds="OS")
        fps = header.get("fps", PHYSBENCH_FPS)
        if not isinstance(fps, int | float) or not 0 < fps < np.inf:
            raise hdf5.refusal(file, f"has a frame rate of {fps!r}; make the file again")
        arrays = hdf5.arrays_by_row(file, length)
        extras = {name: arrays[name] for name in sorted(arrays.keys() - TAKEN_NAMES)}
        samples = b"".join(hdf5.read(x, row).tobytes() for x in extras.values() for row in _some(x))
        return Tape(
            path=Path(path),
            length=length,
            clip_shape=(frames, height, width, channels),
            dtype=clips.dtype,
            fps=float(fps),
            modalities=_modalities(clips, channels, header.get("modalities")),
            subjects=frozenset(() if subjects is None else subject_names(subjects)),
            identity=_identity(str(header.get("identity", "")), clips, waves),
            made_by=hdf5.read_json(file, "made_by"),
            labelled=bool(header.get("labelled", True)),
            crop=_crop(hdf5.read_json(file, "made_by").get("crop", Crop())) if header else None,
            extras={name: values.shape[1:] for name, values in extras.items()},
            extras_identity=hashlib.sha256(samples).hexdigest()[:16] if extras else "",
        )


def _crop(stated: Any) -> Crop | None:
    known = isinstance(stated, list | tuple)
    return crop_of(dict(zip(("crop", "crop_margin"), stated, strict=False))) if known else None


def _shape(clips: h5py.Dataset) -> tuple[int, ...]:
    shape = (*clips.shape, 1) if clips.ndim == 4 else clips.shape  # PhysBench's grey tapes.
    if len(shape) != 5:
        raise hdf5.refusal(clips, f"has shape {shape}, not (clip, time, height, width, channel)")
    if 0 in shape[:2]:
        raise hdf5.refusal(clips, "holds no clips; make the tape again, from longer recordings")
    hdf5.require_pixels(clips, *shape[2:4])
    return shape


def _modalities(clips: h5py.Dataset, channels: int, stated: Any) -> tuple[Modality, ...]:
    for modalities in _MODALITIES:
        for order in (modalities, modalities[::-1]):
            if sum(CHANNELS[each] for each in order) == channels and stated in (None, list(order)):
                return order
    raise hdf5.refusal(clips, f"has {channels} channels, which do not fit {stated or 'RGB or NIR'}")


def subject_names(subjects: h5py.Dataset) -> list[str]:
    return [bytes(name).decode("utf-8", "replace") for name in hdf5.read(subjects)]


def _some(rows: h5py.Dataset) -> np.ndarray:
    return np.unique(np.linspace(0, len(rows) - 1, 8).astype(int))


def _identity(stated: str, clips: h5py.Dataset, waves: h5py.Dataset) -> str:
    """The digest made at writing; and, as PhysBench makes none, the shape and a few samples."""
    digest = hashlib.sha256(f"{stated}{clips.shape}".encode())
    for row in _some(clips):
        digest.update(hdf5.read(waves, row).tobytes())
        with hdf5.reading(clips):
            digest.update(clips[row, 0].tobytes())
    return digest.hexdigest()[:16]
