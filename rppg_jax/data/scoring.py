"""From a result file to its scores."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from rppg_jax.data.result import ResultRecording, read_results, result_header
from rppg_jax.eval import Protocol, RecordingScore, Scores, score_recording
from rppg_jax.eval.protocols import LISTED_RATE, find_protocol
from rppg_jax.utils.console import progress
from rppg_jax.utils.errors import InputError


def score_result(path: str | Path, protocol: str | Protocol = "physbench") -> Scores:
    """Compute the metrics of a result file, as `rppg metrics` does.

    Recordings that `evaluate` could not process are listed as skipped.
    """
    header = result_header(path)
    return score_recordings(
        progress(read_results(path), label="scoring", unit="recording"),
        protocol,
        model=header.model,
        clip_s=header.clip_s,
        skipped=header.skipped,
    )


def score_recordings(
    recordings: Iterable[ResultRecording],
    protocol: str | Protocol = "physbench",
    *,
    model: str = "",
    clip_s: float | None = None,
    skipped: Mapping[str, str] | None = None,
) -> Scores:
    """Score recordings one at a time.

    `skipped` gives the cause for each that has no prediction. It is read last, so whatever makes
    the recordings may add to it meanwhile.
    """
    protocol = find_protocol(protocol).for_clip(clip_s)
    scored = [
        score_recording(one.name, one.times_s, one.predict, one.label, one.attributes, protocol)
        for one in recordings
    ]
    if protocol.listed_rate and scored and not any(LISTED_RATE in r.attributes for r in scored):
        fix = (
            "prepare the dataset again and evaluate on that, or score against its reference "
            "waveforms"
        )
        raise InputError(
            "--listed-rate", f"no recording has a listed heart rate ({LISTED_RATE}); {fix}"
        )
    not_run = [RecordingScore(name, skipped=cause) for name, cause in (skipped or {}).items()]
    return Scores(protocol, (*scored, *not_run), model)
