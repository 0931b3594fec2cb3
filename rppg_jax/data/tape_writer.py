"""Writing tapes: clips of the shape that a model takes, each in one piece on disk."""

import dataclasses
import hashlib
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from rppg_jax.console import notice, progress
from rppg_jax.data import hdf5
from rppg_jax.data.clips import Clip, TapeConfig, count_left_out, cut_clips, plan_clips, survey
from rppg_jax.data.dataset import Dataset, Recording, open_dataset
from rppg_jax.errors import InputError
from rppg_jax.files import require_distinct, require_new
from rppg_jax.models.spec import ModelSpec

# From here on the rounding errors of a frame's many pixels average out, and float32 would cost
# four times the disk and the reading time.
UINT8_FROM_PIXELS = 128 * 128


@dataclass
class _Omissions:
    frames: Counter[str] = field(default_factory=Counter)
    recordings: dict[str, str] = field(default_factory=dict)


def write_tape(
    dataset_paths: Sequence[str | Path],
    spec: ModelSpec,
    out: str | Path,
    config: TapeConfig | None = None,
    overwrite: bool = False,
) -> None:
    """Cut the chosen recordings into clips for a model. What is left out is told on stderr."""
    config = config or TapeConfig()
    require_distinct(out, *dataset_paths)
    require_new(out, overwrite)
    dtype = _pixel_type(spec, config)
    with ExitStack() as stack:
        chosen = _choose(stack, dataset_paths, spec, config)
        made_by = {
            "command": "tape",
            "datasets": [Path(path).name for path in dataset_paths],
            **dataclasses.asdict(config),
            "expand": config.copies,
        }
        file = stack.enter_context(hdf5.create_file(out, "tape", made_by, overwrite))
        omissions = _Omissions()
        identity = _store(file, _rows(chosen, spec, config, dtype, omissions))
        if "vid" not in file:
            raise InputError(
                ", ".join(map(str, dataset_paths)),
                f"no clip could be cut: the model needs {spec.frames / spec.fps:.1f} s on end with "
                f"a face and a pulse label, but there are {_list_frames(omissions.frames)}; "
                "use longer recordings, or shorter clips with --set frames=N",
            )
        file["index"] = np.random.default_rng(config.seed).permutation(len(file["vid"]))
        header = {"fps": spec.fps, "modalities": spec.modalities, "identity": identity}
        hdf5.write_attributes(file, header)
        hdf5.write_json(file, "left_out_frames", omissions.frames)
        hdf5.write_json(file, "skipped", omissions.recordings)
    for origin, cause in omissions.recordings.items():
        notice(f"{origin}: gave no clip: {cause}")
    if omissions.frames:
        notice(f"left out: {_list_frames(omissions.frames)}")


def _pixel_type(spec: ModelSpec, config: TapeConfig) -> np.dtype:
    large = spec.height * spec.width >= UINT8_FROM_PIXELS
    dtype = np.dtype(np.uint8 if large and not config.keep_float else np.float32)
    too_wide = max(spec.height, spec.width) > hdf5.MAX_SIDE_PX
    if too_wide or math.prod(spec.clip_shape) * dtype.itemsize > hdf5.MAX_ROW_BYTES:
        raise InputError(
            "--model",
            f"clips of {spec.clip_shape} are past the limits of {hdf5.MAX_SIDE_PX} px and 2 GiB",
        )
    return dtype


def _choose(
    stack: ExitStack, paths: Sequence[str | Path], spec: ModelSpec, config: TapeConfig
) -> list[tuple[Dataset, Recording]]:
    """Open every dataset and check the selection, before any long work."""
    if not paths:
        raise InputError("tape", "name at least one dataset file")
    chosen = []
    for position, path in enumerate(paths):
        dataset = stack.enter_context(open_dataset(path))
        if any(Path(path).samefile(earlier) for earlier in paths[:position]):
            raise InputError(path, "is named twice; name each dataset once")
        for recording in dataset.recordings(config.split, config.where):
            recording.require_modalities(spec.modalities)
            chosen.append((dataset, recording))
    return chosen


def _rows(
    chosen: Sequence[tuple[Dataset, Recording]],
    spec: ModelSpec,
    config: TapeConfig,
    dtype: np.dtype,
    omissions: _Omissions,
) -> Iterator[dict[str, np.ndarray]]:
    """One row of each of the tape's arrays for every clip."""
    for dataset, recording in progress(chosen, label="tape", unit="recording"):
        origin = f"{dataset.path.name}:{recording.name}"
        timeline = survey(recording.times_s, recording.bvp, recording.has_face, spec)
        # Seeded by name, so that a recording's clips do not depend on what else is on the tape.
        name_seed = zlib.crc32(f"{dataset.cohort}/{recording.name}".encode())
        plans = plan_clips(timeline, spec, config, np.random.default_rng([config.seed, name_seed]))
        left_out = count_left_out(timeline, plans)
        omissions.frames += left_out
        if not plans:
            omissions.recordings[origin] = _list_frames(left_out)
        blocks = recording.blocks(spec.height, spec.width, spec.modalities)
        texts = {"subject": f"{dataset.cohort}/{recording.subject}", "origin": origin}
        for clip in cut_clips(blocks, timeline, plans, spec):
            yield _numbers(clip, spec, dtype) | {
                key: np.array(hdf5.storable_text(text), h5py.string_dtype())
                for key, text in texts.items()
            }


def _numbers(clip: Clip, spec: ModelSpec, dtype: np.dtype) -> dict[str, np.ndarray]:
    pixels = np.rint(clip.pixels * 255).clip(0, 255) if dtype == np.uint8 else clip.pixels
    return {
        "vid": np.ascontiguousarray(pixels, dtype),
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


def _list_frames(counts: Counter[str]) -> str:
    return ", ".join(
        f"{count} frame{'s' * (count > 1)} with {cause}" for cause, count in counts.items()
    )
