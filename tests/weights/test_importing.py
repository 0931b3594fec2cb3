"""Imported weights give the outputs of their authors' own code."""

import os
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import rppg_jax
from rppg_jax.errors import InputError
from rppg_jax.weights.torch_file import read_state_dict

FIXTURES = Path(__file__).parent / "files"
PUBLISHED = {
    "seq-rppg": ("seq_rppg.h5", "seq_rppg_io.npz"),
    "deepphys": ("deepphys.h5", "deepphys_io.npz"),
    "tscan": ("tscan.h5", "tscan_io.npz"),
    "physnet": ("physnet.h5", "physnet_io.npz"),
    "physformer": ("physformer_small_state.npz", "physformer_small_io.npz"),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_output_equals_the_authors(name, rppg, real_data, tmp_path):
    weights, io = (real_data / "published" / file for file in PUBLISHED[name])
    out = tmp_path / "w.safetensors"
    assert rppg("import-weights", name, weights, "--out", out).code == 0
    published = np.load(io)
    output = rppg_jax.load(out)(published["clip"])
    assert np.abs(output - published["output"]).max() < 1e-3
    assert published["output"].std() > 0.01


@pytest.mark.parametrize(
    ("name", "other", "mismatch"),
    [
        ("seq-rppg", "physnet", "colour_mix.kernel has shape (1, 5, 5, 3, 16), not (3, 64, 64)"),
        ("physnet", "tscan", "encode_0.conv.kernel has shape (3, 3, 3, 32)"),
        ("deepphys", "tscan", "stage_0.appearance_1.kernel has shape (3, 3, 3, 32)"),
        ("tscan", "deepphys", "stage_0.motion_0.kernel has shape (3, 3, 32, 32)"),
        ("physformer", "physnet", "not a plain PyTorch state dict"),
        ("seq-rppg", "physformer", "not a Keras .h5 file"),
        ("physnet", "physformer", "patch_embedding.weight has no place in it"),
        ("biformer", "physformer", "no published weights"),
    ],
)
def test_another_models_file_is_refused(name, other, mismatch, rppg, real_data, tmp_path):
    source = real_data / "published" / PUBLISHED[other][0]
    done = rppg("import-weights", name, source, "--out", tmp_path / "w.safetensors")
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert mismatch in done.err
    assert not list(tmp_path.iterdir())


def test_a_state_dict_names_its_first_mismatch_in_its_own_terms(rppg, real_data, tmp_path):
    state = dict(np.load(real_data / "published" / PUBLISHED["physformer"][0]))
    state["Stem1.0.weight"] = state["Stem1.0.weight"][:, :, :1]
    np.savez(tmp_path / "odd.npz", **state)
    done = rppg(
        "import-weights", "physformer", tmp_path / "odd.npz", "--out", tmp_path / "w.safetensors"
    )
    assert "Stem1.0.weight has shape (12, 6, 1, 3, 3), not (12, 6, 3, 3, 3)" in done.err


def test_a_keras_file_is_not_followed_into_another(rppg, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other.create_group("layer").attrs["weight_names"] = []
    with h5py.File(tmp_path / "w.h5", "w") as file:
        file.attrs["layer_names"] = ["layer"]
        file["layer"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "layer")
    done = rppg("import-weights", "tscan", tmp_path / "w.h5", "--out", tmp_path / "w.safetensors")
    assert done.code == 2
    assert "has no 'layer' of its own" in done.err


@pytest.mark.parametrize("file", ["torch_zip.pt", "torch_legacy.pt"])
def test_files_that_pytorch_wrote_are_read(file):
    """Both hold {"epoch": 3, "state_dict": ...} with these values, saved by PyTorch 2.13."""
    state = read_state_dict(FIXTURES / file)
    grid = np.arange(12, dtype=np.float32).reshape(3, 4)
    assert list(state) == ["weight", "view", "half", "count"]
    np.testing.assert_array_equal(state["weight"], grid)
    np.testing.assert_array_equal(state["view"], grid.T[1:, ::2])
    np.testing.assert_array_equal(state["half"], np.float16([0.5, -2]))
    assert (state["count"].shape, state["count"]) == ((), 7)


@pytest.mark.parametrize("file", ["torch_zip.pt", "torch_legacy.pt"])
def test_a_torch_file_cut_short_is_refused(file, tmp_path):
    whole = (FIXTURES / file).read_bytes()
    for length in range(1, len(whole), 37):
        (tmp_path / "cut.pt").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"cut\.pt"):
            read_state_dict(tmp_path / "cut.pt")


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("container", ["zip", "bare", "npz"])
def test_code_in_a_file_is_never_run(container, tmp_path):
    trap, path = MakesFolder(tmp_path / "made"), tmp_path / "w.npz"
    if container == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("w/data.pkl", pickle.dumps({"a": trap}, protocol=2))
    elif container == "bare":
        path.write_bytes(pickle.dumps(trap))
    else:
        np.savez(path, a=np.array([trap], dtype=object))
    with pytest.raises(InputError, match=r"mkdir|Object arrays"):
        read_state_dict(path)
    assert not (tmp_path / "made").exists()
