"""From a model and a dataset straight to scores."""

from collections.abc import Callable, Sequence
from pathlib import Path

from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.scoring import score_recordings
from rppg_jax.data.sources import Part
from rppg_jax.eval import Protocol, Scores
from rppg_jax.inference.adaptation import Adapt
from rppg_jax.inference.evaluation import launcher, predict_recordings
from rppg_jax.inference.loading import load
from rppg_jax.inference.predictor import Predictor
from rppg_jax.models.spec import Windows
from rppg_jax.utils.errors import InputError


def score(
    model: str | Path | Callable | Predictor,
    dataset: str | Path | Part,
    protocol: str | Protocol = "physbench",
    *,
    split: str | None = None,
    where: Sequence[str] = (),
    windows: Windows | None = None,
    adapt: Adapt | None = None,
) -> Scores:
    """What `evaluate` and then `metrics` give, without a file: `score(...).video.mae_bpm`.

    Args:
        model: Anything that `load` takes.
        dataset: A dataset file, or a `Part` of one.
        protocol: How rates are read and compared: a name, or a `Protocol`.
        split: train, val or test; None for all recordings.
        where: KEY=VALUE and KEY!=VALUE conditions on the recordings' attributes.
        windows: "consecutive" for rPPG-Toolbox's clips, which do not overlap.
        adapt: For test-time adaptation: a function `(predictor, clips) -> predictor`. It is called
            for each recording, with the unchanged model and that recording's clips.
    """
    if isinstance(dataset, Part):
        if split or where:
            raise InputError(dataset.dataset, "is given as a Part, so leave out split and where")
        dataset, split, where = dataset
    predictor, where = load(model), (where,) if isinstance(where, str) else where
    launch, spec = launcher(predictor, windows, adapt), predictor.spec
    skipped: dict[str, str] = {}
    with open_dataset(dataset) as source:
        found = predict_recordings(predictor, launch, source, split, where, skipped.__setitem__)
        clip_s = spec.frames / spec.fps
        return score_recordings(
            found, protocol, model=predictor.name, clip_s=clip_s, skipped=skipped
        )
