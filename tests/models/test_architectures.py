import json

import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.models.cost import cost
from rppg_jax.models.deepphys import shift_in_groups
from rppg_jax.models.registry import find_model
from rppg_jax.utils.errors import InputError
from tests.support.models import random_clips, random_variables, small_model, write_random_weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "parameters", "statistics", "mflops"),
    [
        # Counts from the authors' files; FLOPs from PhysBench's Table 6, which for PhysFormer
        # counts a multiply-add once.
        ("seq-rppg", [450, 8, 8, 3], 196_417 - 704, 704, 0.26),
        ("deepphys", [160, 36, 36, 3], 532_899, 0, 52.16),
        ("tscan", [160, 36, 36, 3], 532_899, 0, 52.16),
        ("physnet", [128, 32, 32, 3], 769_825 - 1248, 1248, 54.26),
        ("physformer", [160, 128, 128, 3], 7_380_865, 14_448, 2 * 323.8),
    ],
)
def test_sizes_are_the_papers(name, shape, parameters, statistics, mflops, rppg):
    listed = rppg("models", name, "--json").json
    assert (listed["input"], listed["parameters"]) == (shape, parameters)
    assert listed["statistics"] == statistics
    assert listed["flops_per_frame"] / 1e6 == pytest.approx(mflops, rel=0.03)


def test_the_table_follows_the_options(rppg):
    lines = rppg("models", "physnet", "pos", "--set", "size=16", "--json").out.splitlines()
    physnet, pos = map(json.loads, lines)
    assert physnet["flops_per_frame"] / 1e6 == pytest.approx(54.26 / 4, rel=0.03)
    assert (pos["parameters"], pos["recipe"], pos["weights"]) == (0, None, [])
    assert "needs none" in rppg("models", "pos").out


WIDTH, FEED, HALF = 8, 12, 4
LSTM = 4 * HALF * (2 * HALF + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "added"),
    [
        ({"recurrent": "none"}, 0),
        ({"recurrent": "one-way"}, LSTM),
        ({"recurrent": "stacked"}, 2 * LSTM),
        ({"recurrent": "two-way"}, 2 * LSTM + HALF),
        ({"recurrent": "none", "tdc": False}, -2 * 26 * WIDTH**2),
        ({"recurrent": "none", "spatiotemporal": False}, -29 * FEED),
        ({"recurrent": "none", "attention": False}, -56 * WIDTH**2 - 7 * WIDTH),
        ({"recurrent": "none", "size": 64, "token_scales": 2}, 4 * WIDTH**2 + WIDTH),
    ],
)
def test_each_biformer_switch_adds_to_physformer_what_it_should(switch, added):
    trunk = cost(small_model("physformer")).parameters
    assert cost(small_model("biformer", **switch)).parameters == trunk + added


def test_biformer_without_its_lstm_is_physformer():
    physformer, biformer = small_model("physformer"), small_model("biformer", recurrent="none")
    inputs = random_variables(physformer), random_clips(physformer.spec, 1)[0]
    assert np.array_equal(jax.jit(physformer.apply)(*inputs), jax.jit(biformer.apply)(*inputs))


def test_seq_rppg_ablations_drop_their_blocks():
    layers = {
        off: set(find_model("seq-rppg", {off: False}).shapes["params"]) - {"colour_mix", "readout"}
        for off in ("spectral", "convolutions")
    }
    assert layers["spectral"] == {"temporal_0", "temporal_1"}
    assert layers["convolutions"] == {"spectral_0", "spectral_1"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("fusion-tdt", {}), ("physformer", {"nir": True})])
def test_nir_reaches_the_output(name, options):
    model = small_model(name, **options)
    clips = random_clips(model.spec, 2)
    clips[1, ..., :3] = clips[0, ..., :3]
    first, second = (jax.jit(model.apply)(random_variables(model), clip) for clip in clips)
    assert np.abs(first - second).max() > 1e-4


def test_the_temporal_shift_stays_within_its_group():
    frames = np.arange(1.0, 7).reshape(6, 1, 1, 1) * np.ones(3)
    assert shift_in_groups(frames, 3)[:, 0, 0].T.tolist() == [
        [2, 3, 0, 5, 6, 0],
        [0, 1, 2, 0, 4, 5],
        [1, 2, 3, 4, 5, 6],
    ]


def test_attention_maps_can_be_asked_for(tmp_path):
    model = small_model("biformer", size=64, stages=2, token_scales=(1, 2))
    write_random_weights(tmp_path / "w.safetensors", model)
    maps = rppg_jax.load(tmp_path / "w.safetensors").attention(random_clips(model.spec, 1)[0])
    assert {name: each.shape for name, each in maps.items()} == {
        "stage_0_block_0.attention": (2, 8, 8),
        "stage_1_block_0.attention": (2, 2, 2),
    }
    np.testing.assert_allclose(maps["stage_0_block_0.attention"].sum(axis=-1), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("physformer", {"frames": 150}, "frames must be a multiple of 4"),
        ("physformer", {"heads": 5}, "width must be a multiple of 5"),
        ("biformer", {"stages": 5}, "from 1 to 4"),
        ("biformer", {"token_scales": [1, 3, 1]}, "must divide"),
        ("biformer", {"recurrent": "both"}, "one of none, one-way"),
        ("tscan", {"frames": 150}, "multiple of 20"),
        ("seq-rppg", {"temporal_nrom": True}, "did you mean 'temporal_norm'"),
        ("seq-rppg", {"frames": 1.5}, "a whole number"),
        ("seq-rpg", {}, "did you mean 'seq-rppg'"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        find_model(name, options)
