"""Audit each recording of a dataset file."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_tools.audit.fix import copy_aligned
from data_tools.audit.health import health_problems, measure_health
from data_tools.audit.offset import Offset, first_decided, measure_offset
from rppg_jax.data.dataset import Recording, create_dataset, open_dataset
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct, require_new
from rppg_jax.weights import DEFAULT_MODEL

if TYPE_CHECKING:
    from rppg_jax.inference.predictor import Predictor

MAX_OFFSET_LIMIT_S = 60.0
# POS has learned nothing, so it may read a video that is strange to the shipped model.
DEFAULT_MODELS = (DEFAULT_MODEL, "pos")


@dataclass(frozen=True)
class Audit:
    """The result of auditing a dataset file: each recording's offset and problems.

    Attributes:
        recordings: For each, `name`, the fields of `Offset` and of `Health`, `fix`, `problems` and
            `notices`.
        skipped: The reason for each recording that was never prepared, or cannot be read.
        fixed: The aligned copy, if one was written.
    """

    dataset: Path
    models: list[str]
    recordings: list[dict[str, Any]]
    skipped: dict[str, str]
    fixed: Path | None


def audit(
    dataset: str | Path,
    *,
    fix: str | Path | None = None,
    model: "str | Path | Callable | Predictor | None" = None,
    max_offset_s: float = 3.0,
    min_confidence: float = 0.95,
    split: str | None = None,
    where: Sequence[str] = (),
    overwrite: bool = False,
) -> Audit:
    """Check a dataset for time offsets between video and labels, as `rppg audit` does.

    Args:
        dataset: The dataset file.
        fix: Write an aligned copy of the selected recordings to this file.
        model: The model that extracts the pulse: anything that `rppg_jax.load` accepts. By default
            `DEFAULT_MODELS` are tried in turn.
        max_offset_s: The largest offset to search for in either direction, in seconds.
        min_confidence: The confidence threshold, from 0.5 to 1, for a reliable offset.
        split: Use only the recordings of this split.
        where: KEY=VALUE and KEY!=VALUE filters on the recordings' attributes.
        overwrite: Replace the aligned copy if it exists.
    """
    if not 0 < max_offset_s <= MAX_OFFSET_LIMIT_S:
        raise InputError("--max-offset-s", f"must be over 0 and at most {MAX_OFFSET_LIMIT_S:g}")
    if not 0.5 <= min_confidence <= 1:
        raise InputError("--min-confidence", "must be from 0.5 to 1")
    with ExitStack() as files:
        source = files.enter_context(open_dataset(dataset))
        recordings, writer = source.recordings(split, where), None
        if fix is not None:
            require_distinct(fix, dataset)
            require_new(fix, overwrite)
        predictors = _load(model, recordings)
        models = [predictor.name for predictor in predictors]
        if fix is not None:
            made_by = {
                "command": "audit",
                "models": models,
                "max_offset_s": max_offset_s,
                "min_confidence": min_confidence,
                "source": source.made_by,
            }
            writer = files.enter_context(
                create_dataset(fix, made_by, overwrite, cohort=source.cohort)
            )
        # With no attributes, those that were never prepared belong to no selection.
        rows, skipped = [], dict(source.skipped) if split is None and not where else {}
        for recording in progress(recordings, label="audit", unit="recording"):
            try:
                offset, row = _examine(recording, predictors, max_offset_s, min_confidence)
            except InputError as error:
                if not error.source.startswith(str(source.path)):
                    raise  # The model's fault: it would fail on every recording.
                notice(f"skipped {recording.name}: {error.cause}")
                skipped[recording.name] = error.cause
                continue
            rows.append(row | {"fix": copy_aligned(writer, recording, offset) if writer else None})
        if writer:
            for name, cause in skipped.items():
                writer.skip(name, cause)
    return Audit(Path(dataset), models, rows, skipped, None if fix is None else Path(fix))


def _load(model: Any, recordings: Sequence[Recording]) -> list["Predictor"]:
    # Imported late, so that bad input is refused before JAX starts.
    from rppg_jax.inference.loading import load

    predictors = [load(each) for each in (DEFAULT_MODELS if model is None else [model])]
    if not any(_can_read(predictors[0], recording) for recording in recordings):
        recordings[0].require_modalities(predictors[0].spec.modalities)
    return predictors


def _can_read(predictor: "Predictor", recording: Recording) -> bool:
    return set(predictor.spec.modalities) <= set(recording.frame_sizes)


def _examine(
    recording: Recording, predictors: list["Predictor"], max_offset_s: float, min_confidence: float
) -> tuple[Offset, dict[str, Any]]:
    from rppg_jax.inference.waveform import read_waveform

    skins = []

    def opinion(predictor: "Predictor") -> Offset:
        spec = predictor.spec
        seen = read_waveform(predictor, recording.blocks(spec.height, spec.width, spec.modalities))
        skins.append(seen.skin)
        return measure_offset(seen.times_s, seen.wave, recording.bvp, max_offset_s, min_confidence)

    offset = first_decided(opinion(each) for each in predictors if _can_read(each, recording))
    health = measure_health(recording, skins[0] if skins else None)
    return offset, {
        "name": recording.name,
        **asdict(offset),
        **asdict(health),
        "problems": _offset_problems(offset, health.fps) + health_problems(health),
        "notices": recording.notices,
    }


def _offset_problems(offset: Offset, fps: float) -> list[str]:
    if offset.status != "sure":
        return [
            {
                "ambiguous": f"ambiguous offset: {offset.offset_s:+z.2f} s cannot be "
                f"distinguished from others, such as {offset.runner_up_s:+z.2f} s",
                "no_match": "the video's pulse does not match the reference: it is too weak, the "
                "reference belongs to another recording, or the offset exceeds --max-offset-s",
                "unsteady": "the offset changes within the recording, and not by a constant drift",
                "out_of_range": f"the offset, {offset.offset_s:+z.2f} s, exceeds --max-offset-s",
                "no_signal": "too little pulse signal to compare, in the video or in the reference",
            }[offset.status]
        ]
    found = []
    if abs(offset.offset_s) > 1 / fps:
        side = "late" if offset.offset_s > 0 else "early"
        found.append(f"the reference is {abs(offset.offset_s):.2f} s {side}")
    if offset.drift_ppm:
        found.append(f"the offset drifts by {60 * offset.drift_ppm / 1e6:+z.2f} s per minute")
    if offset.inverted:
        found.append("the reference is inverted")
    return found
