"""Writing tapes: clips of the shape that a model takes, each in one piece on disk."""

import dataclasses
import functools
import hashlib
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.clips import Cutting, as_stored
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.cutting import Skipped, choose, clip_extras, commonest_crop, pixel_type
from rppg_jax.data.dataset import Dataset, Recording, open_dataset
from rppg_jax.data.extras import Shapes
from rppg_jax.data.raw_rows import signature
from rppg_jax.data.resumable import Job, Notes, write_resumably
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct, require_new

# A tape's identity is a digest of these, clip by clip.
_NUMBERS = ("vid", "bvp", "bvp_normalized", "hr_bpm", "fps", "speed", "start_s")


def write_tape(
    dataset_paths: str | Path | Sequence[str | Path],
    spec: ModelSpec,
    out: str | Path,
    config: TapeConfig | None = None,
    overwrite: bool = False,
) -> None:
    """Preprocess datasets into a tape of training clips for one model, as `rppg tape` does.

    Skipped frames and recordings are reported on stderr. If interrupted, the same call resumes
    after the last complete recording.

    Args:
        dataset_paths: One dataset file or several.
        spec: The model's spec, which sets the clips' shape and frame rate.
        out: The tape file to write.
        config: How recordings are selected and cut into clips.
        overwrite: Replace the file if it exists.
    """
    dataset_paths = [dataset_paths] if isinstance(dataset_paths, str | Path) else dataset_paths
    config = (config or TapeConfig()).filled_in(spec, for_tape=True)
    require_distinct(out, *dataset_paths)
    require_new(out, overwrite)
    if not dataset_paths:
        raise InputError("tape", "name at least one dataset file")
    with ExitStack() as stack:
        chosen = []  # Every dataset is opened and its selection checked before any long work.
        for position, path in enumerate(dataset_paths):
            dataset = stack.enter_context(open_dataset(path, need_labels=not config.unlabelled))
            if any(Path(path).samefile(earlier) for earlier in dataset_paths[:position]):
                raise InputError(path, "is named twice; name each dataset once")
            chosen += [(dataset, recording) for recording in choose(dataset, spec, config)]
        extras = clip_extras((recording for _, recording in chosen), spec)
        cutter = _Cutter(spec, config, ", ".join(map(str, dataset_paths)), extras)
        made_by = {
            "command": "tape",
            "datasets": [Path(path).name for path in dataset_paths],
            **dataclasses.asdict(config),
            "crop": commonest_crop(recording for _, recording in chosen),
        }
        files = [signature(Path(path).stat()) for path in dataset_paths]
        inputs = (files, spec.clip_shape, spec.fps, spec.modalities, spec.output, *extras)
        steps = [functools.partial(cutter.add, *each) for each in chosen]
        version = hdf5.UNLABELLED_VERSION if config.unlabelled else hdf5.FORMAT_VERSION
        job = Job("tape", made_by, inputs, "recording", steps, cutter.finish, version)
        _omissions(write_resumably(out, job, overwrite)).tell()


class _Cutter:
    """The steps of one tape."""

    def __init__(self, spec: ModelSpec, config: TapeConfig, source: str, extras: Shapes) -> None:
        self._spec, self._config, self._source = spec, config, source
        self._missing = {name: np.full(shape, np.nan, np.float32) for name, shape in extras.items()}
        self._dtype = pixel_type(spec, config)
        self._digest = hashlib.sha256()
        self._digested = 0

    def add(self, dataset: Dataset, recording: Recording, file: h5py.File, notes: Notes) -> None:
        spec, origin = self._spec, f"{dataset.path.name}:{recording.name}"
        cutting = Cutting.of(dataset.cohort, recording, spec, self._config, self._missing)
        plans = cutting.plans()
        omissions = _omissions(notes)
        omissions.add(origin, cutting.left_out_by(plans), len(plans))
        notes.update(vars(omissions))
        texts = {"subject": f"{dataset.cohort}/{recording.subject}", "origin": origin}
        names = {
            key: np.array(hdf5.storable_text(text), h5py.string_dtype())
            for key, text in texts.items()
        }
        resize = self._config.resize or "area"
        blocks = recording.blocks(spec.height, spec.width, spec.modalities, resize)
        arrays = self._caught_up(file)
        for plan, pixels in zip(plans, cutting.cut(blocks, plans), strict=True):
            bvp, wave, extras = cutting.labels(plan, cutting.positions(plan))
            numbers = {
                "vid": np.ascontiguousarray(as_stored(pixels, self._dtype), self._dtype),
                "bvp": bvp,
                "bvp_normalized": wave,
                "hr_bpm": np.array(plan.hr_bpm, np.float32),
                "fps": np.array(spec.fps, np.float32),
                "speed": np.array(plan.speed, np.float32),
                "start_s": np.array(plan.start_s, np.float64),
            }
            _append(file, arrays, numbers | names | self._missing | extras)
            self._add_to_digest(numbers)

    def finish(self, file: h5py.File, notes: Notes) -> None:
        spec, config, omissions = self._spec, self._config, _omissions(notes)
        if not self._caught_up(file):
            raise omissions.no_clips(self._source, spec, config)
        file["index"] = np.random.default_rng(config.seed).permutation(self._digested)
        header = {"fps": spec.fps, "modalities": spec.modalities, "labelled": not config.unlabelled}
        hdf5.write_attributes(file, header | {"identity": self._digest.hexdigest()})
        hdf5.write_json(file, "left_out_frames", omissions.frames)
        hdf5.write_json(file, "skipped", omissions.recordings)

    def _caught_up(self, file: h5py.File) -> dict[str, h5py.Dataset]:
        """The file's arrays, once the digest covers the clips that a killed run wrote."""
        arrays = dict(file)
        for row in range(self._digested, len(arrays.get("vid", ()))):
            self._add_to_digest({key: arrays[key][row] for key in _NUMBERS})
        return arrays

    def _add_to_digest(self, numbers: dict[str, np.ndarray]) -> None:
        for key in _NUMBERS:
            self._digest.update(numbers[key].tobytes())
        self._digested += 1


def _omissions(notes: Notes) -> Skipped:
    return Skipped(Counter(notes.get("frames")), notes.get("recordings", {}))


def _append(file: h5py.File, arrays: dict[str, h5py.Dataset], row: dict[str, np.ndarray]) -> None:
    for key, value in row.items():
        if key not in arrays:
            arrays[key] = file.create_dataset(
                key,
                (0, *value.shape),
                value.dtype,
                maxshape=(None, *value.shape),
                chunks=(1, *value.shape) if value.ndim else (64,),
            )
        count = len(arrays[key])
        arrays[key].resize(count + 1, axis=0)
        arrays[key][count] = value[()]
