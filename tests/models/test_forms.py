"""A form sets a model's defaults, and each form trains and exports as the default one does."""

import json

import jax
import numpy as np
import pytest

from rppg_jax import InputError, models
from rppg_jax.losses import LOSSES
from rppg_jax.utils.options import options_of
from tests.models.test_contract import compiled, training_loss
from tests.support.models import random_clips, small_model, write_random_weights

FORMS = [
    (name, form) for name in models.NEURAL for form in getattr(models.create(name), "FORMS", ())
]
# One for each piece of code that the default forms do not reach.
OTHER_FORMS = [("tscan", "toolbox"), ("tscan", "open-rppg"), ("efficientphys", "open-rppg")]
OFFICIAL = {
    "deepphys": "DeepPhys",
    "tscan": "TS-CAN",
    "efficientphys": "EfficientPhys",
    "physnet": "PhysNet",
    "physformer": "PhysFormer",
    "factorizephys": "FactorizePhys",
    "ibvpnet": "iBVPNet",
    "contrast-phys": "Contrast-Phys",
}


@pytest.mark.parametrize("name", OFFICIAL)
def test_recipes_are_the_published_ones(name, real_data):
    recipes = json.loads((real_data / "baselines" / "recipes.json").read_text())
    published = recipes["models"][OFFICIAL[name]]
    model = models.create(name, form="original" if name == "contrast-phys" else "toolbox")
    spec, recipe = model.spec, model.spec.recipe
    ours = {
        "frames": spec.frames,
        "size": spec.height,
        "rate": recipe.learning_rate,
        "weight_decay": recipe.weight_decay,
        "batch": recipe.batch_size,
        "epochs": recipe.epochs,
    }
    assert ours == {key: published[key] for key in ours}
    assert recipe.optimizer == published["optimiser"].lower()
    assert recipe.schedule[:4] == published["schedule"][:4]
    assert (spec.output == "derivative") == (published["label"] == "DiffNormalized")
    if name != "contrast-phys":  # Its network standardises the raw frames.
        kinds = [kind.replace("-", "") for kind in model.preprocessings]
        assert kinds == [kind.lower() for kind in published["input"]]


def test_every_form_names_a_loss_and_survives_its_options():
    for name, form in FORMS:
        model = models.create(name, form=form)
        assert model.spec.recipe.loss in LOSSES
        assert models.create(name, **options_of(model)) == model


def test_a_form_sets_only_what_is_not_given():
    assert (models.PhysNet().size, models.PhysNet(form="toolbox").size) == (32, 72)
    assert models.PhysNet(form="toolbox", size=32).size == 32
    assert models.create("physnet", form="toolbox", size=32, output="wave").spec.clip_shape[1] == 32
    assert models.TsCan("float32", False, 40, 36, 30.0, 8, 4).group_frames == 4
    with pytest.raises(InputError, match="form must be one of physbench, toolbox, not 'open-rppg'"):
        models.create("deepphys", form="open-rppg")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form"), OTHER_FORMS)
def test_another_form_has_finite_gradients_and_exports(name, form, rppg, tmp_path):
    model = small_model(name, form=form)
    variables, lively = (
        write_random_weights(tmp_path / "w.safetensors", model),
        random_clips(model.spec, 2),
    )
    gradient = compiled(jax.grad(training_loss(model), argnums=(0, 1)))
    for clips in (np.zeros_like(lively), np.full_like(lively, 0.5), lively):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(variables, clips)))
    done = rppg(
        "export",
        tmp_path / "w.safetensors",
        "--format",
        "onnx",
        "--out",
        tmp_path / "m.onnx",
        "--json",
    )
    assert done.json["largest_difference"] < 1e-3
