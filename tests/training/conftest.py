import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pytest

from rppg_jax.data.tape import TapeConfig, write_tape
from rppg_jax.models.registry import find_model
from rppg_jax.training import TrainConfig, train
from rppg_jax.weights.file import read_weights
from rppg_jax.weights.run_folder import read_log
from tests.support.datasets import planted_dataset
from tests.support.docs import save_examples

STEPS = 40


class Job(NamedTuple):
    """The docs' small model, which has batch norm and dropout, and tapes for it."""

    model: str
    dataset: object
    train: object
    val: object
    steps: int = STEPS

    def config(self, **changes):
        given = {"model": self.model, "train": (self.train,), "val": (self.val,), "steps": STEPS}
        # Adam would blow up the rounding noise in the gradient of a bias that batch norm cancels.
        return TrainConfig(**{**given, "recipe": {"optimizer": "sgd"}, "log_every": 1, **changes})

    def flags(self, out, *more):
        tapes = ("--train", self.train, "--val", self.val, "--recipe", "optimizer=sgd")
        flags = ("train", self.model, *tapes, "--steps", STEPS, "--log-every", 1, "--out", out)
        return [str(flag) for flag in (*flags, *more)]

    def start(self, out, *more, **environment):
        command = [sys.executable, "-m", "rppg_jax", *self.flags(out, *more)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, env=os.environ | environment, process_group=0, **pipes)

    @staticmethod
    def wait_for_step(process, run, step):
        deadline = time.monotonic() + 300
        while not any(record["step"] >= step for record in read_log(run)):
            assert process.poll() is None, process.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.005)

    @staticmethod
    def assert_same_weights(run, other, tolerance=0.0):
        for name in ("last.safetensors", "best.safetensors"):
            ours, theirs = (read_weights(folder / name).arrays for folder in (run, other))
            assert ours.keys() == theirs.keys()
            for key in ours:
                np.testing.assert_allclose(ours[key], theirs[key], rtol=0, atol=tolerance)


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    save_examples("docs/how-to/own-model.md", folder)
    model = f"{folder / 'tiny.py'}:Tiny"
    dataset = planted_dataset(folder / "data.h5", range(55, 125, 10), seconds=12, size=4)
    for split in ("train", "val"):
        write_tape([dataset], find_model(model).spec, folder / f"{split}.h5", TapeConfig(split))
    return Job(model, dataset, folder / "train.h5", folder / "val.h5")


@pytest.fixture(scope="session")
def unbroken(job, tmp_path_factory):
    """The job's run on one device, in one go."""
    return train(job.config(), tmp_path_factory.mktemp("unbroken")).run
