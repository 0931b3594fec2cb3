"""A URL is refused wherever a path is taken, and nothing is written."""

from pathlib import Path

import numpy as np
import pytest

import rppg_jax
from rppg_jax import data
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from tests.support.datasets import planted_dataset

URL = "made-up://bucket/x"
SPEC = rppg_jax.ModelSpec(60, 4, 4)
COMMANDS = """
audit URL.h5
audit d.h5 --fix URL.h5
demo --out URL
evaluate URL d.h5 --out r.h5
evaluate URL.py:model d.h5 --out r.h5
evaluate pos URL.h5 --out r.h5
evaluate pos d.h5 --out URL.h5
export URL --format onnx --out m.onnx
export seq-rppg --format safetensors --out URL.safetensors
import-weights physnet URL.pth --out w.safetensors
info URL
live --camera URL.mp4
metrics URL.h5
metrics --protocol toolbox URL.h5
predict URL.mp4
predict a.mp4 --model URL
prepare ubfc-rppg URL --out p.h5
record --out o --subject a --task b --oximeter none --camera URL.mp4
report URL.h5 --out r.html
simulate --out URL.h5
tape d.h5 URL.h5 --model seq-rppg --out t.h5
tape d.h5 --model URL --out t.h5
train seq-rppg --train d.h5 --out URL
train seq-rppg --train URL.h5 --out run
train seq-rppg --train d.h5 --init URL --out run
train seq-rppg --train d.h5 --loss URL.py:loss --out run
train --config URL.json --out run
vitals URL.csv
"""


def train(out="run", **settings):
    config = rppg_jax.training.TrainConfig("seq-rppg", **{"train": "d.h5", **settings})
    rppg_jax.training.train(config, out)


def write_report(*arguments, **options):
    from rppg_jax.report.document import write_report

    write_report(*arguments, **options)


CALLS = {
    "clip_batches": lambda url: data.clip_batches(url, 1, spec=SPEC),
    "create_dataset": lambda url: data.create_dataset(url, {}).__enter__(),
    "create_result": lambda url: data.create_result(
        "r.h5", dataset_path=url, model="m", clip_s=1
    ).__enter__(),
    "evaluate": lambda url: rppg_jax.evaluate("pos", "d.h5", url),
    "load": rppg_jax.load,
    "measure": lambda url: rppg_jax.measure(url, "pos"),
    "read_wave": rppg_jax.read_wave,
    "read_weights": lambda url: rppg_jax.weights.read_weights(url),
    "read_log": lambda url: rppg_jax.training.read_log(url),
    "report": lambda url: write_report(["r.h5"], "r.html", figures_dir=url),
    "score": lambda url: rppg_jax.score("pos", url),
    "score_result": rppg_jax.score_result,
    "simulate": lambda url: rppg_jax.write_simulated_dataset(url, rppg_jax.SimulationConfig()),
    "train": train,
    "train on": lambda url: train(train=url),
    "write_tape": lambda url: data.write_tape("d.h5", SPEC, url),
    "write_wave": lambda url: rppg_jax.write_wave(url, np.arange(9.0), np.arange(9.0)),
}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planted_dataset(Path("d.h5"), [70], seconds=16)
    yield
    assert [each.name for each in tmp_path.iterdir()] == ["d.h5"]


@pytest.mark.parametrize("line", COMMANDS.strip().splitlines())
def test_commands(line, scratch, rppg):
    code, out, err = rppg(*line.replace("URL", URL).split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert URL in err and "is a URL" in err and "mount" in err


@pytest.mark.parametrize("name", CALLS)
def test_python_calls(name, scratch):
    for url in (URL, Path(URL)):
        with pytest.raises(InputError, match="is a URL"):
            CALLS[name](url)


@pytest.mark.parametrize("path", ["C://runs/a", "own.py:model", "a:b/c", "./gs://x", "/gs:/x"])
def test_paths_with_colons_are_paths(path):
    assert local_path(path) == Path(path)
