"""Learning the pulse from clips whose labels are erased."""

import h5py
import numpy as np
import pytest

import rppg_jax
from rppg_jax.training import TrainConfig, describe_run, read_log
from tests.support.datasets import planted_dataset


@pytest.fixture(scope="module")
def erased(tmp_path_factory):
    path = tmp_path_factory.mktemp("erased") / "data.h5"
    planted_dataset(path, range(50, 150, 6), seconds=12, size=4)
    with h5py.File(path, "r+") as file:
        for recording in file.values():
            recording["bvp"][...] = np.nan
    return path


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["sinc", "contrast-phys"])
def test_a_tape_without_labels_trains(loss, job, erased, tmp_path, rppg):
    tape, run = tmp_path / "tape.h5", tmp_path / "run"
    assert rppg("tape", erased, "--model", job.model, "--unlabelled", "--out", tape).code == 0
    refused = rppg("train", job.model, "--train", tape, "--out", run)
    assert (refused.code, "needs labels; use --loss sinc" in refused.err) == (2, True)
    done = rppg("train", job.model, "--train", tape, "--loss", loss, "--steps", 60, "--out", run)
    assert done.code == 0
    first, *_, last = (record["loss"] for record in read_log(run))
    assert last < first
    assert rppg_jax.score(run, job.dataset).video.mae_bpm < 2


def test_each_loss_brings_its_papers_augmentation_unless_another_is_given(job, erased):
    def augmentation(loss, **given):
        config = TrainConfig(job.model, train=erased, recipe={"loss": loss}, **given)
        return describe_run(config)["augmentation"]

    assert augmentation("sinc") == "sinc"
    assert not any(augmentation("contrast-phys").values())
    assert augmentation("sinc", augmentation=rppg_jax.training.Augmentation())["flip"]


def test_an_objective_that_reads_a_label_is_told_that_there_is_none(job, erased):
    def peeking(apply, batch, key):
        return batch["wave"].mean()

    config = TrainConfig(job.model, train=erased, objective=peeking, clips={"unlabelled": True})
    with pytest.raises(rppg_jax.InputError, match="the clips are unlabelled"):
        describe_run(config)
