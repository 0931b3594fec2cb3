"""Run a model over a dataset file, into a result file."""

import dataclasses
import functools
import hashlib
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from rppg_jax.data.crop import Crop, crop_of
from rppg_jax.data.dataset import Dataset, Recording, open_dataset
from rppg_jax.data.result import create_result
from rppg_jax.inference.colour import require_colour
from rppg_jax.inference.consecutive import consecutive, consecutive_blocks
from rppg_jax.inference.loading import load
from rppg_jax.inference.onnx_model import is_onnx
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.waveform import Waveform, launch_waveform
from rppg_jax.inference.windows import MIN_SEGMENT_S
from rppg_jax.models.spec import Windows
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_distinct
from rppg_jax.utils.fingerprint import package_digest
from rppg_jax.utils.options import with_options
from rppg_jax.utils.user_code import code_digest, is_user_code
from rppg_jax.weights.resolve import model_files
from rppg_jax.weights.variables import digest

# Waits for the model, and gives a recording's waveform.
Pending = Callable[[], Float[np.ndarray, "time"]]
# A recording and its waveform, or the reason why it has none.
Prediction = tuple[Recording, Float[np.ndarray, "time"] | str]


class Evaluation(NamedTuple):
    result: Path
    recordings: int
    # The cause for each recording that has no prediction.
    skipped: dict[str, str]


def evaluate(
    model: str | Path | Callable | Predictor,
    dataset: str | Path,
    out: str | Path,
    *,
    split: str | None = None,
    where: Sequence[str] = (),
    overwrite: bool = False,
    windows: Windows | None = None,
) -> Evaluation:
    """Predict each chosen recording's waveform. An interrupted run resumes where it stopped.

    With `windows="consecutive"`, it feeds the model as rPPG-Toolbox does: frames are not resampled,
    an imported checkpoint gets the whole video's statistics, clips do not overlap, and the frames
    after the last whole clip get no prediction.
    """
    predictor, out = _with_windows(load(model), windows), Path(out)
    spec = predictor.spec
    require_distinct(out, *model_files(predictor.name))
    with (
        open_dataset(dataset) as source,
        create_result(
            out,
            dataset_path=dataset,
            model=predictor.name,
            clip_s=spec.frames / spec.fps,
            overwrite=overwrite,
        ) as result,
    ):
        kept = _Kept(out, predictor, Path(dataset))
        done = 0
        for recording, wave in _predict(predictor, source, split, where, kept.launch):
            if isinstance(wave, str):
                result.skip(recording.name, wave)
            else:
                result.add(
                    recording.name, recording.times_s, wave, recording.bvp, recording.attributes
                )
                done += 1
        for name, cause in unprepared(source, split, where).items():
            result.skip(name, cause)
    kept.discard()
    return Evaluation(out, done, result.skipped)


def unprepared(source: Dataset, split: str | None, where: Sequence[str]) -> dict[str, str]:
    """What `prepare` left out, with the cause. With no attributes, these belong to no selection."""
    left_out = source.skipped if split is None and not where else {}
    return {name: f"not prepared: {cause}" for name, cause in left_out.items()}


def predict_recordings(
    predictor: Predictor,
    dataset: str | Path | Dataset,
    split: str | None = None,
    where: Sequence[str] = (),
    windows: Windows | None = None,
) -> Iterator[Prediction]:
    """Each chosen recording with its waveform, or the reason why it has none. Writes no file.

    Given a path, the file is open only while the loop runs: read a recording's arrays inside it.
    """
    predictor = _with_windows(predictor, windows)
    with nullcontext(dataset) if isinstance(dataset, Dataset) else open_dataset(dataset) as source:
        yield from _predict(predictor, source, split, where, functools.partial(_launch, predictor))


def _with_windows(predictor: Predictor, windows: Windows | None) -> Predictor:
    spec = with_options(predictor.spec, {"windows": windows} if windows else {}, "--windows")
    if spec.windows == "consecutive":
        return consecutive(predictor)
    return dataclasses.replace(predictor, spec=spec)


def _notice_other_crops(predictor: Predictor, recordings: Sequence[Recording], path: Path) -> None:
    spec = predictor.spec
    wanted = Crop(spec.crop, spec.crop_margin)
    has_learned = predictor.trained.variables if predictor.trained else is_onnx(predictor.name)
    if wanted == Crop() and not has_learned:
        return  # Nothing was learned from any crop.
    stored = filter(None, (crop_of(each.attributes) for each in recordings))
    if others := [crop for crop in stored if not crop.frames_like(wanted)]:
        notice(
            f"{path}: {len(others)} of {len(recordings)} recordings hold the crop {others[0]}, but "
            f"{predictor.name} expects {wanted}, so it may score worse than it should; "
            f"prepare the dataset with {wanted.flags}"
        )


def _predict(
    predictor: Predictor,
    source: Dataset,
    split: str | None,
    where: Sequence[str],
    launch: Callable[[Recording], Pending],
) -> Iterator[Prediction]:
    recordings, modalities = source.recordings(split, where), predictor.spec.modalities
    if not any(set(modalities) <= set(each.frame_sizes) for each in recordings):
        recordings[0].require_modalities(modalities)
    _notice_other_crops(predictor, recordings, source.path)
    shown = progress(recordings, label="evaluate", unit="recording")
    for recording, pending in zip(shown, _one_behind(map(launch, recordings)), strict=True):
        try:
            wave: Float[np.ndarray, "time"] | str = pending()
        except _Unusable as error:
            notice(f"skipped {recording.name}: {error}")
            wave = str(error)
        yield recording, wave


class _Unusable(Exception):
    """This recording gives no waveform, though the others may."""


def _launch(predictor: Predictor, recording: Recording) -> Pending:
    spec = predictor.spec
    try:
        read = functools.partial(
            recording.blocks, spec.height, spec.width, spec.modalities, spec.resize
        )
        blocks = consecutive_blocks(predictor, read) if spec.windows == "consecutive" else read()
        waveform = launch_waveform(predictor, blocks)
    except InputError as error:
        if not error.source.startswith(recording.group.file.filename):
            raise  # The model's fault: it would fail on every recording.
        return functools.partial(_refuse, error.cause)
    return lambda: _usable_wave(predictor, waveform())


def _refuse(cause: str) -> NoReturn:
    raise _Unusable(cause)


def _usable_wave(predictor: Predictor, waveform: Waveform) -> Float[np.ndarray, "time"]:
    if not waveform.has_face.any():
        _refuse("no face")
    try:
        require_colour(predictor, waveform, "the video")
    except InputError as error:
        _refuse(f"the video {error.cause}")
    if np.isnan(waveform.wave).all():
        _refuse(f"no finite output, or no face for {MIN_SEGMENT_S:g} s on end")
    return waveform.wave


def _one_behind(launched: Iterable[Pending]) -> Iterator[Pending]:
    """Each, once the next is under way: files are then read and written while the model works."""
    waiting: list[Pending] = []
    try:
        for pending in launched:
            yield from waiting
            waiting = [pending]
    except (Exception, KeyboardInterrupt):
        yield from waiting  # It is as good as done, and a second run should find it.
        raise
    yield from waiting


class _Kept:
    """Finished waveforms of this model and dataset, kept beside the output until it is done."""

    def __init__(self, out: Path, predictor: Predictor, dataset: Path) -> None:
        self._folder = out.with_name(f".{out.name}.parts")
        self._predictor = predictor
        model: object = None  # Nothing tells whether a plain callable has changed.
        if trained := predictor.trained:
            name = trained.architecture.name
            code = is_user_code(name) and code_digest(name)
            model = (repr(trained.architecture.module), code, digest(trained.variables))
        elif is_onnx(predictor.name):  # By its answer, since its weights may lie in other files.
            clip = np.random.default_rng(0).random(predictor.spec.clip_shape, np.float32)
            model = (predictor(clip).tobytes(), predictor.spec)
        stat = dataset.stat()
        data = (predictor.spec.windows, dataset.resolve(), stat.st_size, stat.st_mtime_ns)
        self._identity = repr((model, package_digest(), data)) if model else None

    def launch(self, recording: Recording) -> Pending:
        if self._identity is None:
            return _launch(self._predictor, recording)
        key = hashlib.sha256(repr((self._identity, recording.name)).encode()).hexdigest()
        path = self._folder / f"{key[:32]}.npy"
        if path.exists():
            return lambda: np.load(path, allow_pickle=False)
        pending = _launch(self._predictor, recording)

        def keep() -> Float[np.ndarray, "time"]:
            wave = pending()
            with atomic_output(path, overwrite=True) as partial:
                np.save(partial, wave)
            return wave

        return keep

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
