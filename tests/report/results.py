"""Result files and scores with planted errors."""

from pathlib import Path

import numpy as np

from rppg_jax.data.result import create_result
from rppg_jax.eval import PROTOCOLS, RecordingScore, Scores, WindowScore
from rppg_jax.report.entries import Entry
from tests.support.datasets import pulse

MARKUP = "<img src=x onerror=alert(1)><b>\"&amp;'</b> $$\\nope{$$ *Ж* 心拍"


def recording(true_bpm, error_bpm=0.0, seconds=12, **attributes):
    """The arguments of `ResultWriter.add`. An error of NaN leaves no prediction."""
    times_s = np.arange(seconds * 30) / 30
    return times_s, pulse(times_s, true_bpm + error_bpm), pulse(times_s, true_bpm), attributes


def write_result(path, recordings, model="net", dataset="data.h5", skipped=()):
    path.parent.mkdir(exist_ok=True)
    with create_result(path, dataset_path=path.parent / dataset, model=model, clip_s=5) as result:
        for name, arrays in recordings.items():
            result.add(name, *arrays)
        for name, cause in dict(skipped).items():
            result.skip(name, cause)
    return path


def with_errors(path, errors_bpm, first_bpm=64, **options):
    """A subject `sN` for each error, with true rates 3 bpm apart."""
    recordings = {
        f"s{at}": recording(first_bpm + 3 * at, error, subject=f"s{at}")
        for at, error in enumerate(errors_bpm)
    }
    return write_result(path, recordings, **options)


def scores_of(errors, true=None, subjects=None, **attributes):
    true = np.full(len(errors), 70.0) if true is None else true
    columns = {"subject": range(len(errors)) if subjects is None else subjects, **attributes}
    rows = tuple(
        RecordingScore(
            f"r{at}",
            {key: values[at] for key, values in columns.items()},
            rate + error,
            rate,
            windows=(WindowScore(0, 5, rate + 2 * error, rate), WindowScore(5, 10, np.nan, rate)),
            skipped="flat" if np.isnan(error) else None,
        )
        for at, (error, rate) in enumerate(zip(errors, true, strict=True))
    )
    return Scores(PROTOCOLS["physbench"], rows)


def entry_of(scores, digest=b""):
    digests = {row.name: digest for row in scores.recordings}
    return Entry("net", Path("r.h5"), scores, "", False, digests)
