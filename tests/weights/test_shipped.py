"""The weights that ship are those of their recipes."""

import hashlib
import json

import pytest

from experiments.train_shipped import CONFIGS, COVERED_STEPS, TAPES
from rppg_jax.models import SkinMix
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import TrainConfig
from rppg_jax.training.plan import make_plan
from rppg_jax.training.start import starting_point
from rppg_jax.weights import SHIPPED, read_weights, shipped_weights
from rppg_jax.weights.earlier import as_shipped_then
from rppg_jax.weights.variables import digest, unflatten


def test_shipped_weights_are_small_and_only_squared_error_calibrates():
    files = sorted(SHIPPED.glob("*.safetensors"))
    assert all(path.stat().st_size < 2e6 for path in files)
    assert {path.stem: read_weights(path).calibrated for path in files} == {
        **dict.fromkeys(("seq-rppg", "skinmix", "skinmix-v1"), True),
        **dict.fromkeys(("biformer-small", "fusion-tdt-small"), False),
    }


def test_the_first_release_s_weights_are_kept_byte_for_byte():
    digest = hashlib.sha256(shipped_weights("skinmix-v1").read_bytes()).hexdigest()
    assert digest.startswith("78c91042ad2ed282")


@pytest.mark.parametrize("name", ["skinmix-v1", "seq-rppg", "fusion-tdt-small"])
def test_the_first_stage_knows_only_the_simulator(name):
    made_by, plan = read_weights(shipped_weights(name)).made_by, make_plan(CONFIGS[name])
    assert (made_by["train"], made_by["init"], made_by["steps"]) == ([], None, plan.steps)
    for part in ("simulation", "recipe", "augmentation"):
        assert made_by[part].items() <= json.loads(json.dumps(plan.identity()[part])).items()


def test_the_default_came_from_the_recipe_s_last_stage():
    weights = read_weights(shipped_weights("skinmix"))
    made_by = weights.made_by
    assert weights.options["key_frames"] and made_by["init"]
    assert (made_by["steps"], made_by["objective"]) == (COVERED_STEPS, "covered_objective()")
    assert len(made_by["train"]) + len(made_by["val"]) == TAPES


def stored_digest(name):
    return digest(unflatten(read_weights(shipped_weights(name)).arrays))


@pytest.mark.parametrize(
    ("model", "meant"),
    [("skinmix", "skinmix"), (SkinMix(key_frames=True), "skinmix"), (SkinMix(), "skinmix-v1")],
)
def test_fine_tuning_starts_from_the_version_that_fits(model, meant):
    config = TrainConfig(model, simulation=ConditionRanges(), init="skinmix", steps=1)
    assert digest(starting_point(config)[1]) == stored_digest(meant)


@pytest.mark.parametrize("then", ["skinmix", "skinmix-v1"])
def test_a_run_resumes_from_the_weights_that_the_name_meant_when_it_began(then):
    assert as_shipped_then("skinmix", {"init_from": "skinmix", "init": stored_digest(then)}) == then
