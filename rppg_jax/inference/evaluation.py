"""Run a model over a dataset file, into a result file."""

import functools
import hashlib
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.console import notice, progress
from rppg_jax.data.dataset import Recording, open_dataset
from rppg_jax.data.result import create_result
from rppg_jax.errors import InputError
from rppg_jax.files import atomic_output
from rppg_jax.fingerprint import package_digest
from rppg_jax.inference.predictor import Predictor, load
from rppg_jax.inference.waveform import read_waveform
from rppg_jax.inference.windows import MIN_STRETCH_S
from rppg_jax.user_code import code_digest, is_user_code
from rppg_jax.weights.variables import digest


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
) -> Evaluation:
    """Predict each chosen recording's wave. Run again after a kill, it goes on where it stopped."""
    predictor, out = load(model), Path(out)
    spec = predictor.spec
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
        recordings = source.recordings(split, where)
        if not any(set(spec.modalities) <= set(each.frame_sizes) for each in recordings):
            recordings[0].require_modalities(spec.modalities)
        kept = _Kept(out, predictor, Path(dataset))
        done = 0
        for recording in progress(recordings, label="evaluate", unit="recording"):
            try:
                wave = kept.get(recording.name, functools.partial(_predict, predictor, recording))
            except _Unusable as error:
                notice(f"skipped {recording.name}: {error}")
                result.skip(recording.name, str(error))
            else:
                result.add(
                    recording.name, recording.times_s, wave, recording.bvp, recording.attributes
                )
                done += 1
        if split is None and not where:  # With no attributes, these belong to no selection.
            for name, cause in source.skipped.items():
                result.skip(name, f"not prepared: {cause}")
    kept.discard()
    return Evaluation(out, done, result.skipped)


class _Unusable(Exception):
    """This recording gives no wave, though the others may."""


def _predict(predictor: Predictor, recording: Recording) -> Float[np.ndarray, "time"]:
    spec = predictor.spec
    try:
        blocks = recording.blocks(spec.height, spec.width, spec.modalities)
        waveform = read_waveform(predictor, blocks)
    except InputError as error:
        if not error.source.startswith(recording.group.file.filename):
            raise  # The model's fault: it would fail on every recording.
        raise _Unusable(error.cause) from None
    if not waveform.has_face.any():
        raise _Unusable("no face")
    if np.isnan(waveform.wave).all():
        raise _Unusable(f"no finite output, or no face for {MIN_STRETCH_S:g} s on end")
    return waveform.wave


class _Kept:
    """Finished waves, kept beside the output until it is whole, for this model and dataset only."""

    def __init__(self, out: Path, predictor: Predictor, dataset: Path) -> None:
        self._folder = out.with_name(f".{out.name}.parts")
        self._identity = None
        if trained := predictor.trained:  # Nothing tells whether a plain callable has changed.
            name, stat = trained.architecture.name, dataset.stat()
            code = code_digest(name) if is_user_code(name) else package_digest()
            model = (repr(trained.architecture.module), code, digest(trained.variables))
            self._identity = repr((model, dataset.resolve(), stat.st_size, stat.st_mtime_ns))

    def get(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self._identity is None:
            return compute()
        key = hashlib.sha256(repr((self._identity, name)).encode()).hexdigest()
        path = self._folder / f"{key[:32]}.npy"
        if path.exists():
            return np.load(path, allow_pickle=False)
        wave = compute()
        with atomic_output(path, overwrite=True) as partial:
            np.save(partial, wave)
        return wave

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
