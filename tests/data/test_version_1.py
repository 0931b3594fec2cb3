"""Files written by the first release must open in every later one. Never make them again."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.loader import tape_batches
from rppg_jax.data.result import ResultHeader, read_results, result_header
from rppg_jax.data.tape import open_tape

TIMES_S = np.arange(64) / 10
COLOURS = (np.arange(64)[:, None] + [100, 50, 0]) / 255
PULSE = np.sin(2 * np.pi * 1.25 * TIMES_S)


@pytest.fixture
def folder(tmp_path):
    for packed in (Path(__file__).parent / "version_1").glob("*.gz"):
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return tmp_path.resolve()


def test_dataset(folder):
    with open_dataset(folder / "dataset.h5") as dataset:
        (recording,) = dataset.recordings("train")
        assert (dataset.cohort, dataset.skipped) == ("tiny", {"gone": "no face"})
        assert (recording.name, recording.notices) == ("Zoë/rest", ["cut short"])
        assert recording.attributes == {
            "subject": "Zoë",
            "split": "train",
            "fold": 2,
            "glasses": True,
        }
        assert_allclose(recording.times_s, 100 + TIMES_S)
        assert_allclose(recording.bvp, np.r_[PULSE[:63], np.nan], atol=1e-12)
        assert np.flatnonzero(~recording.has_face).tolist() == [62]
        for side in (8, 3):
            (block,) = recording.blocks(side, side, ("rgb", "nir"))
            assert_allclose(block.pixels[:, 1, 2], np.c_[COLOURS, np.full(64, 0.2)], atol=1e-6)


def test_tape(folder):
    tape = open_tape(folder / "tape.h5")
    assert (len(tape), tape.clip_shape, tape.fps) == (3, (20, 1, 1, 3), 10)
    assert (tape.modalities, tape.subjects) == (("rgb",), {"tiny/Zoë"})
    assert tape.identity == "fcfe607176b1e65f"
    (batch,) = tape_batches([tape.path], 3, seed=0, shuffle=False, repeat=False)
    assert_allclose(batch["clip"].reshape(60, 3), COLOURS[:60], atol=1e-6)
    assert np.corrcoef(batch["wave"][1], PULSE[20:40])[0, 1] > 0.99
    assert_allclose(batch["hr_bpm"], 75, atol=1)


def test_a_tape_of_version_2_has_no_labels(tmp_path):
    packed = Path(__file__).parent / "version_2/tape.h5.gz"
    (tmp_path / "t.h5").write_bytes(gzip.decompress(packed.read_bytes()))
    tape = open_tape(tmp_path / "t.h5")
    assert (tape.labelled, tape.identity) == (False, "2c6d9228543e2712")
    (batch,) = tape_batches([tape.path], 3, seed=0, shuffle=False, repeat=False)
    assert_allclose(batch["clip"].reshape(60, 3), COLOURS[:60], atol=1e-6)
    assert not batch["wave"].any() and batch["weight"].all()


def test_result(folder):
    path = folder / "result.h5"
    assert result_header(path) == ResultHeader("pos", 2, folder / "dataset.h5", {"gone": "no face"})
    (recording,) = read_results(path)
    assert (recording.name, recording.attributes) == ("Zoë/rest", {"subject": "Zoë"})
    assert_array_equal(recording.times_s, [100, 100.5, 101])
    assert_array_equal(recording.predict, [0.25, np.nan, -1])
    assert_array_equal(recording.label, [1, 2, np.nan])
