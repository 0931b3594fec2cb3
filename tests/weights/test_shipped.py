"""The weights that ship are those of their recipes."""

import hashlib
import json

import pytest

from experiments.train_shipped import CONFIGS, ENCODED_STEPS, TAPES, with_key_frames
from rppg_jax.training.plan import make_plan
from rppg_jax.weights import SHIPPED, read_weights, shipped_weights
from rppg_jax.weights.variables import digest


def test_shipped_weights_are_small_and_calibrated():
    files = sorted(SHIPPED.glob("*.safetensors"))
    assert {path.stem for path in files} == {"seq-rppg", "skinmix", "skinmix-v1", "skinmix-codec"}
    assert all(path.stat().st_size < 2e6 and read_weights(path).calibrated for path in files)


def test_the_first_release_s_weights_are_kept_byte_for_byte():
    digest = hashlib.sha256(shipped_weights("skinmix-v1").read_bytes()).hexdigest()
    assert digest.startswith("78c91042ad2ed282")


@pytest.mark.parametrize("name", ["skinmix-v1", "seq-rppg"])
def test_the_first_stage_knows_only_the_simulator(name):
    made_by, plan = read_weights(shipped_weights(name)).made_by, make_plan(CONFIGS[name])
    assert (made_by["train"], made_by["init"], made_by["steps"]) == ([], None, plan.steps)
    for part in ("simulation", "recipe", "augmentation"):
        assert made_by[part].items() <= json.loads(json.dumps(plan.identity()[part])).items()


def test_the_second_stage_went_on_from_the_first_stage_on_the_recipe_s_tapes():
    weights = read_weights(shipped_weights("skinmix-codec"))
    made_by = weights.made_by
    assert weights.options["key_frames"] and made_by["steps"] == ENCODED_STEPS
    assert made_by["init"] == digest(with_key_frames("skinmix-v1"))
    assert len(made_by["train"]) + len(made_by["val"]) == TAPES
