"""Writing tapes: clips of the shape that a model takes, each in one piece on disk."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from rppg_jax.console import progress
from rppg_jax.data import hdf5
from rppg_jax.data.clips import Clip, as_stored, count_left_out, cut_clips
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.cutting import UINT8_FROM_PIXELS, Cutting, Omissions, choose, pixel_type
from rppg_jax.data.dataset import Dataset, Recording, open_dataset
from rppg_jax.errors import InputError
from rppg_jax.files import require_distinct, require_new
from rppg_jax.models.spec import ModelSpec

__all__ = ["UINT8_FROM_PIXELS", "write_tape"]


def write_tape(
    dataset_paths: Sequence[str | Path],
    spec: ModelSpec,
    out: str | Path,
    config: TapeConfig | None = None,
    overwrite: bool = False,
) -> None:
    """Cut the chosen recordings into clips for a model. What is left out is told on stderr."""
    config = (config or TapeConfig()).filled_in(spec, for_tape=True)
    require_distinct(out, *dataset_paths)
    require_new(out, overwrite)
    dtype = pixel_type(spec, config)
    with ExitStack() as stack:
        chosen = _choose(stack, dataset_paths, spec, config)
        made_by = {
            "command": "tape",
            "datasets": [Path(path).name for path in dataset_paths],
            **dataclasses.asdict(config),
        }
        version = hdf5.UNLABELLED_VERSION if config.unlabelled else hdf5.FORMAT_VERSION
        file = stack.enter_context(hdf5.create_file(out, "tape", made_by, overwrite, version))
        omissions = Omissions()
        identity = _store(file, _rows(chosen, spec, config, dtype, omissions))
        if "vid" not in file:
            raise omissions.no_clips(", ".join(map(str, dataset_paths)), spec, config)
        file["index"] = np.random.default_rng(config.seed).permutation(len(file["vid"]))
        header = {"fps": spec.fps, "modalities": spec.modalities, "identity": identity}
        hdf5.write_attributes(file, header | {"labelled": not config.unlabelled})
        hdf5.write_json(file, "left_out_frames", omissions.frames)
        hdf5.write_json(file, "skipped", omissions.recordings)
    omissions.tell()


def _choose(
    stack: ExitStack, paths: Sequence[str | Path], spec: ModelSpec, config: TapeConfig
) -> list[tuple[Dataset, Recording]]:
    """Open every dataset and check the selection, before any long work."""
    if not paths:
        raise InputError("tape", "name at least one dataset file")
    chosen = []
    for position, path in enumerate(paths):
        dataset = stack.enter_context(open_dataset(path, need_labels=not config.unlabelled))
        if any(Path(path).samefile(earlier) for earlier in paths[:position]):
            raise InputError(path, "is named twice; name each dataset once")
        chosen += [(dataset, recording) for recording in choose(dataset, spec, config)]
    return chosen


def _rows(
    chosen: Sequence[tuple[Dataset, Recording]],
    spec: ModelSpec,
    config: TapeConfig,
    dtype: np.dtype,
    omissions: Omissions,
) -> Iterator[dict[str, np.ndarray]]:
    """One row of each of the tape's arrays for every clip."""
    for dataset, recording in progress(chosen, label="tape", unit="recording"):
        origin = f"{dataset.path.name}:{recording.name}"
        cutting = Cutting.of(dataset.cohort, recording, spec, config)
        timeline, plans = cutting.timeline, cutting.plans()
        omissions.add(origin, count_left_out(timeline, plans), len(plans))
        blocks = recording.blocks(spec.height, spec.width, spec.modalities, config.resize or "area")
        texts = {"subject": f"{dataset.cohort}/{recording.subject}", "origin": origin}
        for clip in cut_clips(blocks, timeline, plans, spec):
            yield _numbers(clip, spec, dtype) | {
                key: np.array(hdf5.storable_text(text), h5py.string_dtype())
                for key, text in texts.items()
            }


def _numbers(clip: Clip, spec: ModelSpec, dtype: np.dtype) -> dict[str, np.ndarray]:
    return {
        "vid": np.ascontiguousarray(as_stored(clip.pixels, dtype), dtype),
        "bvp": clip.bvp,
        "bvp_normalized": clip.bvp_normalized,
        "hr_bpm": np.array(clip.plan.hr_bpm, np.float32),
        "fps": np.array(spec.fps, np.float32),
        "speed": np.array(clip.plan.speed, np.float32),
        "start_s": np.array(clip.plan.start_s, np.float64),
    }


def _store(file: h5py.File, rows: Iterable[dict[str, np.ndarray]]) -> str:
    """Append the rows to arrays of the same names, and return a digest of their numbers."""
    arrays: dict[str, h5py.Dataset] = {}
    digest = hashlib.sha256()
    for count, row in enumerate(rows):
        for key, value in row.items():
            if key not in arrays:
                arrays[key] = file.create_dataset(
                    key,
                    (0, *value.shape),
                    value.dtype,
                    maxshape=(None, *value.shape),
                    chunks=(1, *value.shape) if value.ndim else (64,),
                )
            arrays[key].resize(count + 1, axis=0)
            arrays[key][count] = value[()]
            if value.dtype.kind != "O":
                digest.update(value.tobytes())
    return digest.hexdigest()
