"""Imported weights give the outputs of their authors' own code."""

import os
import pickle
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import rppg_jax
from rppg_jax.utils.errors import InputError
from rppg_jax.weights import read_weights
from rppg_jax.weights.torch_file import read_state_dict
from tests.support.baselines import formula_state, open_rppg_file

FIXTURES = Path(__file__).parent / "files"
PUBLISHED = {
    "seq-rppg": ("seq_rppg.h5", "seq_rppg_io.npz"),
    "deepphys": ("deepphys.h5", "deepphys_io.npz"),
    "tscan": ("tscan.h5", "tscan_io.npz"),
    "physnet": ("physnet.h5", "physnet_io.npz"),
    "physformer": ("physformer_small_state.npz", "physformer_small_io.npz"),
}


@pytest.mark.slow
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


@pytest.fixture
def imported(rppg, tmp_path):
    """Run the command on a state dict; gives its outcome, and the options that it wrote."""

    def run(model, state, *flags, name="w.pth"):
        with (tmp_path / name).open("wb") as file:
            np.savez(file, **state)
        out = tmp_path / "w.safetensors"
        done = rppg("import-weights", model, tmp_path / name, "--out", out, "--overwrite", *flags)
        return done, read_weights(out).options if done.code == 0 else None

    return run


@pytest.fixture
def physnet(real_data):
    return read_state_dict(real_data / "baselines" / "PURE_PhysNet_DiffNormalized.pth")


def test_a_toolbox_file_carries_its_recipe_and_says_what_is_assumed(imported, physnet, tmp_path):
    done, _ = imported("physnet", {f"module.{key}": x for key, x in physnet.items()})
    spec = rppg_jax.load(tmp_path / "w.safetensors").spec
    assert (spec.clip_shape, spec.output, spec.crop) == (
        (128, 72, 72, 3),
        "derivative",
        "toolbox-tracked",
    )
    assert "preprocessing=diff-normalized output=derivative" in done.err
    assert "crop_margin=1.5" in done.err

    done, _ = imported("physnet", physnet, "--set", "output=wave", "--set", "crop_margin=1.2")
    spec = rppg_jax.load(tmp_path / "w.safetensors").spec
    assert (spec.output, spec.crop_margin) == ("wave", 1.2)
    assert "output=" not in done.err


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("form=physbench", "holds the form toolbox"),
        ("preprocessing=diff", "one of none, raw"),
        ("crop=wide", "one of face, toolbox"),
        ("crop_margin=40", "must be from"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(setting, message, imported, physnet):
    done, _ = imported("physnet", physnet, "--set", setting)
    assert (done.code, message in done.err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keys", "key"),
    [
        ("physnet", "physnet", "upsample.1.running_var"),
        ("physnet", "physnet", "ConvBlock1.0.weight"),
        ("tscan", "tscan", "final_dense_1.weight"),
        ("efficientphys", "efficientphys", "batch_norm.bias"),
        ("factorizephys", "factorizephys", "rppg_head.fsam.pre_conv_block.0.bias"),
        ("ibvpnet", "ibvpnet", "ibvpnet.3.weight"),
        ("contrast-phys", "contrastphys", "loop4.4.weight"),
    ],
)
def test_a_missing_extra_or_misshapen_key_is_named(model, keys, key, imported, real_data):
    state = formula_state(real_data, keys)
    x = state.pop(key)
    wider = np.concatenate([x, x], axis=-1)
    for changes, message in [
        ({}, f"{key} is missing"),
        ({key: x, "head.weight": x}, "head.weight has no place in it"),
        ({key: wider}, f"{key} has shape {wider.shape}, not {x.shape}"),
        ({key: x * np.nan}, f"{key} is not all finite numbers"),
    ]:
        done, _ = imported(model, state | changes)
        assert (done.code, done.err.count("\n")) == (2, 1)
        assert done.err.endswith(f"does not fit {model}: {message}\n")


def test_a_keras_files_keys_are_checked_too(rppg, tmp_path):
    path = shutil.copy(open_rppg_file("TSCAN.pure.weights.h5"), tmp_path / "w.weights.h5")
    with h5py.File(path, "r+") as file:
        file.move("inner/d1/layers/conv2d/vars/1", "odd")
    done = rppg("import-weights", "tscan", path, "--out", tmp_path / "w.safetensors")
    assert "odd has no place in it; inner/d1/layers/conv2d/vars/1 is missing" in done.err


def trained_on(state, block, colours):
    """With the running mean that frames of these mean colours leave in the first norm."""
    response = state[f"{block}.0.weight"].sum(axis=(2, 3, 4)) @ np.float32(colours)
    return state | {f"{block}.1.running_mean": state[f"{block}.0.bias"] + response}


@pytest.mark.parametrize(
    ("colours", "kind"), [((150, 110, 90), "raw"), ((0.4, -0.1, -0.3), "standardized")]
)
def test_physnets_first_norm_tells_what_it_was_fed(colours, kind, imported, physnet):
    assert (
        imported("physnet", trained_on(physnet, "ConvBlock1", colours))[1]["preprocessing"] == kind
    )


def test_physformers_first_norm_tells_the_toolboxs_form_from_the_authors(imported, real_data):
    state = dict(np.load(real_data / "published" / PUBLISHED["physformer"][0]))
    assert imported("physformer", state)[1]["form"] == "original"
    assert imported("physformer", state, "--set", "form=toolbox")[1]["output"] == "derivative"
    on_differences = trained_on(state, "Stem0", (0, 0, 0))
    assert imported("physformer", on_differences, name="w.pkl")[1]["form"] == "toolbox"


def test_the_dense_layer_tells_the_size_and_a_misleading_name_is_noticed(imported, real_data):
    state = formula_state(real_data, "tscan")
    state["final_dense_1.weight"] = state["final_dense_1.weight"][:, :3136]
    done, options = imported("deepphys", state, name="PURE_TSCAN.pth")
    assert (options["size"], "named after tscan" in done.err) == (36, True)
