import dataclasses

import numpy as np
import pytest

import rppg_jax
from rppg_jax.data.result import read_results
from tests.support.datasets import planted, planted_dataset, write_recordings
from tests.support.models import NEURAL

TINY = [f"--set={key}={value}" for key, value in NEURAL["fusion-tdt"].items()]


def test_rates_are_right_and_what_cannot_be_scored_is_named(rppg, tmp_path):
    recordings = {"slow": planted(55, 20, fps=16), "gap": planted(120, 20), "away": planted(70, 12)}
    recordings["gap"]["has_face"] = np.abs(recordings["gap"]["times_s"] - 15) > 1
    recordings["away"]["has_face"] = np.zeros(360, bool)
    dataset, out = write_recordings(tmp_path / "d.h5", recordings), tmp_path / "r.h5"
    done = rppg("evaluate", "pos", dataset, "--out", out, "--json")
    assert (done.json["recordings"], done.json["skipped"]) == (2, {"away": "no face"})
    gap = next(each for each in read_results(out) if each.name == "gap")
    assert np.array_equal(np.isfinite(gap.predict), recordings["gap"]["has_face"])
    scores = rppg("metrics", out, "--json").json
    assert (scores["video"]["count"], scores["video"]["mae_bpm"] < 0.5) == (2, True)
    assert "already exists" in rppg("evaluate", "pos", dataset, "--out", out).err


def test_it_goes_on_where_it_stopped_but_not_with_another_model(tmp_path):
    dataset, out, calls = planted_dataset(tmp_path / "d.h5"), tmp_path / "r.h5", []

    def counted(name, stop_at=None):
        def batched(clips):
            if len(calls) == stop_at:
                raise KeyboardInterrupt
            calls.append(name)
            return predictor.batched(clips)

        predictor = rppg_jax.load(name)
        return dataclasses.replace(predictor, batched=batched)

    for name, stop_at in (("pos", 2), ("green", 3)):
        with pytest.raises(KeyboardInterrupt):
            rppg_jax.evaluate(counted(name, stop_at), dataset, out)
    assert not out.exists()
    assert rppg_jax.evaluate(counted("pos"), dataset, out).recordings == 3
    assert calls == ["pos", "pos", "green", "pos"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.h5", "r.h5"]


@pytest.mark.slow
def test_nir_runs_through_tape_train_and_evaluate(rppg, tmp_path):
    dataset = planted_dataset(tmp_path / "d.h5", seconds=6, size=32, nir=True)
    tape, run, out = tmp_path / "t.h5", tmp_path / "run", tmp_path / "r.h5"
    assert rppg("tape", dataset, "--model", "fusion-tdt", *TINY, "--out", tape).code == 0
    flags = ("--train", tape, "--out", run, "--steps", 2, "--batch-size", 2)
    assert rppg("train", "fusion-tdt", *TINY, *flags).code == 0
    assert rppg("evaluate", run, dataset, "--out", out, "--json").json["recordings"] == 3
    colour_only = planted_dataset(tmp_path / "rgb.h5")
    done = rppg("evaluate", run, colour_only, "--out", tmp_path / "none.h5")
    assert (done.code, "has no NIR video" in done.err) == (2, True)
