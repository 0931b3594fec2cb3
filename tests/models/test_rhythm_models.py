"""FacePhys, PhysMamba, RhythmFormer and RhythmMamba against their official code's outputs."""

import flax.linen as nn
import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.models.rhythmmamba import Block
from rppg_jax.weights.importing import import_weights
from rppg_jax.weights.variables import unflatten
from tests.support.baselines import Reference, open_rppg_file

PHYSMAMBA = {"Block1.3.mamba": "slow_0.mamba", "Block4": "fast_0", "Block3": "slow_2"}
# By the manifest's names: the model, our layer for some of the official ones, and how many of the
# official parameters never touch the output.
CASES = {
    "physmamba_formula": ("physmamba", PHYSMAMBA, 0),
    "rhythmformer": (
        "rhythmformer",
        {"Fusion_Stem": "stem", "stages.0.blocks.0.attn": "stage_0_block_0.attention"},
        6 * (192 * 64 + 192),
    ),
    "rhythmmamba": (
        "rhythmmamba",
        {"stem3": "tubes", "blocks.0.norm1": "block_0.norm_out", "blocks.23": "block_23"},
        24 * 2 * 192 * 191,
    ),
    "physmamba": ("physmamba", {"Block3": "slow_2", "upsample2": "join"}, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_output_equals_the_official_codes(name, real_data, tmp_path):
    (model, layers, unused), reference = CASES[name], Reference(real_data, name)
    architecture, variables = reference.imported(model, tmp_path)
    output, inner = reference.run(architecture, variables, layers.values())
    for activation, layer in layers.items():
        reference.assert_activation(activation, inner[layer])
    reference.assert_output(output)
    count = sum(x.size for x in jax.tree.leaves(variables["params"]))
    assert count + unused == reference.facts["parameters"]


@pytest.fixture(scope="module")
def facephys():
    weights = import_weights("facephys", open_rppg_file("FacePhys.rlap.weights.h5"))
    return rppg_jax.load("facephys", variables=unflatten(weights.arrays), **weights.options)


@pytest.mark.slow
def test_facephys_equals_open_rppg_whole_and_frame_by_frame(facephys, real_data):
    reference = Reference(real_data, "openrppg_facephys")
    whole = facephys(reference.clip)
    reference.assert_output(whole, "chunk")
    for fps, key in ((20, "step_exact_20fps"), (30, "step_exact")):
        state, values = facephys.init_state(), np.zeros(len(whole))
        for index, frame in enumerate(reference.clip):
            state, values[index] = facephys.step(state, frame, 1 / fps)
        reference.assert_output(values, key)
    np.testing.assert_allclose(values, whole, atol=1e-4)


@pytest.mark.slow
def test_facephys_reads_the_second_real_face(facephys, real_data, face_model):
    found = rppg_jax.measure(real_data / "second_face/video.mp4", facephys)
    assert found.hr_bpm == pytest.approx(75.5, abs=3)


def test_rhythmmamba_averages_the_runs_that_cover_each_step(monkeypatch):
    """With a running sum for Mamba, on a length that leaves two steps over."""

    class Sum(rppg_jax.layers.Mamba):
        def __call__(self, x):
            return x.cumsum(axis=0)

    class Quarters(Block):
        @nn.compact
        def __call__(self, x):
            return self.from_each_quarter(x)

    monkeypatch.setattr(rppg_jax.layers, "Mamba", Sum)
    found = Quarters(1, 0.0, False).apply({}, np.ones((10, 1), np.float32))
    np.testing.assert_allclose(found[:, 0], [1, 2, 2, 3, 3, 4, 4, 5, 9, 10], rtol=1e-6)
