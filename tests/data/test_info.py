"""`rppg info`, and through it what every reader refuses."""

import h5py
import numpy as np
import pytest

from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.data.tape import write_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted, write_recordings

SHAPE = (50, 8, 8, 3)


@pytest.fixture
def path(tmp_path):
    made = planted(seconds=2, fps=25)
    made["has_face"][:10] = False
    return write_recordings(tmp_path / "d.h5", {"a": made}, {"a": {"light": "lamp"}})


@pytest.fixture
def refusal(rppg):
    def run(path):
        code, out, err = rppg("info", path)
        assert (code, out, err.count("\n")) == (2, "", 1) and path.name in err
        return err

    return run


def test_dataset(path, rppg):
    info = rppg("info", path, "--json").json
    assert (info["kind"], info["format_version"], info["frames"]) == ("dataset", 1, 50)
    assert [info["duration_s"], info["fps"]["median"]] == pytest.approx([2, 25])
    assert (info["face_coverage"], info["attributes"]["light"]) == (0.8, {"lamp": 1})
    assert "lamp (1)" in rppg("info", path).out


def test_a_dataset_of_nothing_but_skips(tmp_path, rppg):
    with create_dataset(tmp_path / "d.h5", {}) as dataset:
        dataset.skip("a", "no face")
    assert rppg("info", tmp_path / "d.h5", "--json").json["skipped"] == {"a": "no face"}
    with open_dataset(tmp_path / "d.h5") as dataset, pytest.raises(InputError, match="no record"):
        dataset.recordings()


def test_files_that_are_not_whole_hdf5(path, refusal):
    whole = path.read_bytes()
    for content, cause in [(whole[:3000], "truncated"), (b"a,b\n", "not an HDF5"), (b"", "empty")]:
        path.write_bytes(content)
        assert cause in refusal(path)
    with h5py.File(path, "w") as file:
        file["layers/kernel"] = [1.0]
    assert "not a dataset, tape or result" in refusal(path)


def test_damage_anywhere_is_one_line_or_harmless(path, rppg):
    whole, codes = path.read_bytes(), set()
    for at in range(0, len(whole), 256):
        if any(whole[at : at + 64]) and not np.median(list(whole[at : at + 64])) > 60:
            path.write_bytes(whole[:at] + b"\xff" * 64 + whole[at + 64 :])
            codes.add(rppg("info", path).code)
    assert 2 in codes and codes <= {0, 2}


def test_a_newer_version(path, refusal):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    assert "format version 2, newer than" in refusal(path)


def virtual(group, key, other):
    layout = h5py.VirtualLayout(SHAPE, np.uint8)
    layout[:] = h5py.VirtualSource(other, "a/video", SHAPE)
    group.create_virtual_dataset(key, layout)


def declared(shape, dtype="u1"):
    return lambda group, key, _: group.create_dataset(key, shape, dtype, chunks=True)


def raw(group, key, other):
    group.create_dataset(key, SHAPE, "u1", external=[(str(other), 0, 9600)])


def linked(group, key, other):
    group[key] = h5py.ExternalLink(str(other), "a/video")


@pytest.mark.parametrize(
    ("key", "replace", "cause"),
    [
        ("a/bvp", None, "'a' has no array 'bvp'"),
        ("a/bvp", declared((49,)), "'a/bvp' has shape (49,), not (50)"),
        ("a/video", declared((50, 8, 8)), "not (50, any, any, 3)"),
        ("a/video", declared(SHAPE, "i4"), "must be uint8"),
        ("a/video", declared((50, 5000, 8, 3)), "4096 px"),
        ("a/timestamp", declared((10**11,)), "over the limit"),
        ("a/timestamp", declared((50,)), "increasing timestamps"),
        ("a/timestamp", declared((50,), "S4"), "right type"),
        ("a/video", linked, "external link 'video'"),
        ("a", linked, "external link 'a'"),
        ("a/video", virtual, "external files"),
        ("a/video", raw, "external files"),
    ],
)
def test_bad_arrays(path, refusal, key, replace, cause):
    other = path.with_name("other.h5")
    other.write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file[key]
        if replace:
            replace(file, key, other)
    assert cause in refusal(path)


def test_a_tape_with_too_few_labels(path, refusal):
    write_recordings(path, {"a": planted()}, overwrite=True)
    write_tape([path], ModelSpec(20, 2, 2), tape := path.with_name("t.h5"))
    with h5py.File(tape, "r+") as file:
        file["bvp_normalized"].resize(1, axis=0)
    assert "'bvp_normalized' has shape (1, 20)" in refusal(tape)
