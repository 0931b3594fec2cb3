"""Each published network, imported from its checkpoint, gives its official code's output."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rppg_jax
from rppg_jax.weights import import_weights, write_weights
from tests.support.baselines import Reference, formula_clip, open_rppg_file

MOTION = {"motion_conv1": "stage_0.motion_0", "motion_conv4": "stage_1.motion_1"}
# By the manifest's names: the model, and our layer for some of the official ones.
CASES = {
    "contrastphys": (
        "contrast-phys",
        {"start": "stem", "loop4": "encode_7", "decoder2": "decode_1"},
    ),
    "deepphys": ("deepphys", MOTION),
    "efficientphys": ("efficientphys", {"batch_norm": "norm", **MOTION}),
    "factorizephys_pure": (
        "factorizephys",
        {"rppg_feature_extractor": "unit_5", "rppg_head.conv_block": "unit_8"},
    ),
    "factorizephys_scamps": (
        "factorizephys",
        {"rppg_feature_extractor": "unit_5", "rppg_head.conv_block": "unit_8"},
    ),
    "ibvpnet": ("ibvpnet", {"ibvpnet.0": "encode_11", "ibvpnet.1": "decode_1"}),
    "openrppg_efficientphys": ("efficientphys", {}),
    "openrppg_physformer": ("physformer", {}),
    "physformer": ("physformer", {"patch_embedding": "tubes", "upsample2": "upsample_1"}),
    "physnet": ("physnet", {"ConvBlock9": "encode_8", "upsample": "decode_0"}),
    "tscan": ("tscan", MOTION),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_output_equals_the_official_codes(name, real_data, tmp_path):
    (model, layers), reference = CASES[name], Reference(real_data, name)
    architecture, variables = reference.imported(model, tmp_path)
    output, inner = reference.run(architecture, variables, layers.values())
    for activation, layer in layers.items():
        reference.assert_activation(activation, inner[layer])
    reference.assert_output(np.vstack([inner["waves"], output]) if "waves" in inner else output)
    counted = variables["params"] if "parameters" in reference.facts else variables
    expected = reference.facts.get("parameters") or reference.facts["stored_values"]
    assert sum(x.size for x in jax.tree.leaves(counted)) == expected


@pytest.mark.slow
def test_factorizephys_trains_through_its_attention_as_the_official_code(real_data, tmp_path):
    reference = Reference(real_data, "factorizephys_pure")
    architecture, variables = reference.imported("factorizephys", tmp_path, dropout=0.0)

    def mean_square(attention, params, clip):
        output, sown = architecture.module.apply(
            {"params": {**params, "attention": attention}},
            clip,
            train=True,
            mutable="intermediates",
        )
        return jnp.mean(output**2), (output, sown["intermediates"]["attention"]["error"][0])

    gradient, (output, error) = jax.jit(jax.grad(mean_square, has_aux=True))(
        variables["params"]["attention"], variables["params"], reference.clip / np.float32(255)
    )
    reference.assert_output(output, "output_fsam")
    np.testing.assert_allclose(error, reference.expected["fsam_error"], rtol=1e-4)
    expected = reference.expected["fsam_grad"].squeeze().T
    np.testing.assert_allclose(
        gradient["narrow"]["kernel"].squeeze(), expected, atol=1e-3 * np.abs(expected).max()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "file", "shape", "expected"),
    [
        ("physnet", "physnet", (16, 32), [-1.02254, 0.98773, 0.5363, -1.22824, -0.18453, -1.00672]),
        ("tscan", "TSCAN", (160, 36), [-0.79908, -0.05663, 0.22177, 0.28126, -0.01666, -0.30326]),
    ],
)
def test_open_rppgs_other_models_equal_its_code(model, file, shape, expected, tmp_path):
    """Values at each eighth of the formula clip, from open-rppg 0.1.1 on Keras, in float32."""
    weights = import_weights(model, open_rppg_file(f"{file}.rlap.weights.h5"))
    write_weights(tmp_path / "w.safetensors", weights)
    output = rppg_jax.load(tmp_path / "w.safetensors")(formula_clip(*shape))
    np.testing.assert_allclose(output[:: shape[0] // 8][:6], expected, atol=2e-4)
