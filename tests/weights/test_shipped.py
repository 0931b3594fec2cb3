"""The weights that ship are those of their recipes."""

import hashlib
import json

import pytest

from experiments.train_shipped import CONFIGS
from rppg_jax.training.plan import make_plan
from rppg_jax.weights import SHIPPED, read_weights, shipped_weights


def test_shipped_weights_are_small_and_calibrated():
    files = sorted(SHIPPED.glob("*.safetensors"))
    assert {path.stem for path in files} == {"seq-rppg", "skinmix", "skinmix-v1"}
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
