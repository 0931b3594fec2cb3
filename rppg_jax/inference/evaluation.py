"""Run a model over a dataset file, into a result file."""

import dataclasses
import functools
import hashlib
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_jax.data.crop import Crop, crop_of
from rppg_jax.data.dataset import Dataset, Recording, open_dataset
from rppg_jax.data.result import ResultRecording, create_result
from rppg_jax.inference.adaptation import Adapt, adapted
from rppg_jax.inference.colour import require_colour
from rppg_jax.inference.consecutive import consecutive, consecutive_blocks
from rppg_jax.inference.loading import load
from rppg_jax.inference.onnx_model import is_onnx
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.waveform import Waveform, launch_waveform
from rppg_jax.inference.windows import MIN_SEGMENT_S, Series
from rppg_jax.models.registry import BUILT_IN
from rppg_jax.models.spec import Windows
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_distinct
from rppg_jax.utils.fingerprint import package_digest
from rppg_jax.utils.options import with_options
from rppg_jax.weights.resolve import model_files
from rppg_jax.weights.variables import digest

# Waits for the model, and gives a recording's outputs or the reason why it has none.
Pending = Callable[[], Series | str]
Launch = Callable[[Recording], Pending]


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
    adapt: Adapt | None = None,
) -> Evaluation:
    """Predict each chosen recording's waveform. An interrupted run resumes where it stopped.

    With `windows="consecutive"`, it feeds the model as rPPG-Toolbox does: frames are not resampled,
    an imported checkpoint gets the whole video's statistics, clips do not overlap, and the frames
    after the last whole clip get no prediction. `adapt` is as in `score`.
    """
    predictor, out = load(model), Path(out)
    launch, spec = launcher(predictor, windows, adapt), predictor.spec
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
        parts, done = out.with_name(f".{out.name}.parts"), 0
        # Nothing tells whether a plain function has changed, be it the model or `adapt`.
        if adapt is None and (predictor.trained or is_onnx(predictor.name)):
            launch = _keeping(launch, parts, _identity(predictor, Path(dataset), windows))
        for recording in predict_recordings(predictor, launch, source, split, where, result.skip):
            result.add(**vars(recording))
            done += 1
    shutil.rmtree(parts, ignore_errors=True)
    return Evaluation(out, done, result.skipped)


def predict_recordings(
    predictor: Predictor,
    launch: Launch,
    source: Dataset,
    split: str | None,
    where: Sequence[str],
    skip: Callable[[str, str], object],
) -> Iterator[ResultRecording]:
    """Each chosen recording as a result file holds it; `skip` gets the others' names and causes."""
    recordings, modalities = source.recordings(split, where), predictor.spec.modalities
    if not any(set(modalities) <= set(each.frame_sizes) for each in recordings):
        recordings[0].require_modalities(modalities)
    _notice_other_crops(predictor, recordings, source.path)
    shown = progress(recordings, label="evaluate", unit="recording")
    for recording, pending in zip(shown, _one_behind(map(launch, recordings)), strict=True):
        if isinstance(found := pending(), str):
            notice(f"skipped {recording.name}: {found}")
            skip(recording.name, found)
            continue
        outputs = {name: x.astype(np.float32).astype(np.float64) for name, x in found.items()}
        wave = outputs.pop("bvp")
        labels = {name: recording.extra(name) for name in outputs if name in recording.extra_shapes}
        facts = recording.name, recording.times_s, wave, recording.bvp, recording.attributes
        yield ResultRecording(*facts, outputs, labels)
    # What `prepare` left out has no attributes, so it belongs to no selection.
    for name, cause in source.skipped.items() if split is None and not where else ():
        skip(name, f"not prepared: {cause}")


def launcher(predictor: Predictor, windows: Windows | None, adapt: Adapt | None) -> Launch:
    """A function that reads a recording, and sets the model to work on it."""
    unadapted = _with_windows(predictor, windows)

    def launch(recording: Recording) -> Pending:
        spec, model = predictor.spec, unadapted
        read = functools.partial(
            recording.blocks, spec.height, spec.width, spec.modalities, spec.resize
        )
        try:
            if adapt:
                model = _with_windows(adapted(predictor, adapt, read()), windows)
            is_consecutive = model.spec.windows == "consecutive"
            pending = launch_waveform(
                model, consecutive_blocks(model, read) if is_consecutive else read()
            )
        except InputError as error:
            if not error.source.startswith(recording.group.file.filename):
                raise  # The model's fault: it would fail on every recording.
            return functools.partial(str, error.cause)
        return lambda: _usable(model, *pending())

    return launch


def _with_windows(predictor: Predictor, windows: Windows | None) -> Predictor:
    spec = with_options(predictor.spec, {"windows": windows} if windows else {}, "--windows")
    if spec.windows == "consecutive":
        return consecutive(predictor)
    # A copy of a causal model would compile its step again.
    same = spec.windows == predictor.spec.windows
    return predictor if same else dataclasses.replace(predictor, spec=spec)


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


def _usable(predictor: Predictor, waveform: Waveform, others: Series) -> Series | str:
    if not waveform.has_face.any():
        return "no face"
    try:
        require_colour(predictor, waveform, "the video")
    except InputError as error:
        return f"the video {error.cause}"
    outputs = {"bvp": waveform.wave, **others}
    if all(np.isnan(values).all() for values in outputs.values()):
        return f"no finite output, or no face for {MIN_SEGMENT_S:g} s on end"
    return outputs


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


def _identity(predictor: Predictor, dataset: Path, windows: Windows | None) -> str:
    """Of all that decides the outputs. Another's model is known by its answer to one clip."""
    trained, stat, answer = predictor.trained, dataset.stat(), {}
    if not (trained and trained.architecture.name in BUILT_IN):
        clip = np.random.default_rng(0).random(predictor.spec.clip_shape, np.float32)
        answer = {name: x.tobytes() for name, x in predictor.spec.named(predictor(clip)).items()}
    model = (trained.architecture.module, digest(trained.variables)) if trained else predictor.spec
    data = (windows, dataset.resolve(), stat.st_size, stat.st_mtime_ns)
    return repr((model, answer, package_digest(), data))


def _keeping(launch: Launch, folder: Path, identity: str) -> Launch:
    """Finished outputs are kept in `folder`, where a second run finds them."""

    def launch_or_find(recording: Recording) -> Pending:
        key = hashlib.sha256(repr((identity, recording.name)).encode()).hexdigest()
        if (path := folder / f"{key[:32]}.npz").exists():
            with np.load(path, allow_pickle=False) as kept:
                return functools.partial(dict, dict(kept))
        pending = launch(recording)

        def keep() -> Series | str:
            if not isinstance(outputs := pending(), str):
                with atomic_output(path, overwrite=True) as partial:
                    np.savez(partial, **outputs)  # type: ignore[arg-type]
            return outputs

        return keep

    return launch_or_find
