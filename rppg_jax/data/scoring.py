"""From a result file to its scores."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from rppg_jax.data.result import ResultRecording, read_results, result_header
from rppg_jax.eval import Protocol, RecordingScore, Scores, score_recording
from rppg_jax.eval.other_outputs import breathing_rate_bpm, with_predicted_rates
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
    scored = [_score(recording, protocol) for recording in recordings]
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


def _score(one: ResultRecording, protocol: Protocol) -> RecordingScore:
    """The heart rate is read from the pulse if the model gives one, and else from its `hr_bpm`."""
    rates_bpm = one.extra_outputs.get("hr_bpm") if np.isnan(one.predict).all() else None
    wave = one.predict if rates_bpm is None else one.label + 0 * rates_bpm
    row = score_recording(one.name, one.times_s, wave, one.label, one.attributes, protocol)
    if rates_bpm is not None:
        row = with_predicted_rates(row, one.times_s, rates_bpm)
    breaths = one.extra_outputs.get("resp"), one.extra_labels.get("resp")
    if all(each is not None and each.shape == one.times_s.shape for each in breaths):
        predicted, true = (breathing_rate_bpm(one.times_s, np.asarray(each)) for each in breaths)
        row = replace(row, predicted_breaths_bpm=predicted, true_breaths_bpm=true)
    return row
