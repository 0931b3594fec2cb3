"""From a result file to its scores."""

from pathlib import Path

from rppg_jax.console import progress
from rppg_jax.data.result import read_results, result_header
from rppg_jax.eval import Protocol, RecordingScore, Scores, score_recording
from rppg_jax.eval.protocols import find_protocol


def score_result(path: str | Path, protocol: str | Protocol = "physbench") -> Scores:
    """Score every recording of a result file. Those that `evaluate` could not run are skipped."""
    header = result_header(path)
    protocol = find_protocol(protocol).for_clip(header.clip_s)
    scored = [
        score_recording(one.name, one.times_s, one.predict, one.label, one.attributes, protocol)
        for one in progress(read_results(path), label="scoring", unit="recording")
    ]
    not_run = [RecordingScore(name, skipped=cause) for name, cause in header.skipped.items()]
    return Scores(protocol, (*scored, *not_run), header.model)
