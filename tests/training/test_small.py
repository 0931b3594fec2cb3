import dataclasses

import numpy as np
import optax
import pytest

from rppg_jax import models, training
from rppg_jax.training import CALM, small_config


@pytest.mark.parametrize("name", models.NEURAL)
def test_a_small_network_keeps_its_papers_loss_and_input(name):
    config, whole = small_config(name), models.create(name)
    small = models.create(name, **config.options)
    assert "loss" not in config.recipe and small.spec.recipe == whole.spec.recipe
    for option in ("form", "preprocessing", "output", "temporal_norm", "whiten"):
        assert getattr(small, option, None) == getattr(whole, option, None)
    assert (
        np.prod(small.spec.clip_shape) < np.prod(whole.spec.clip_shape)
        and config.simulation == CALM
    )


def test_what_is_asked_for_replaces_the_small_settings():
    config = small_config("physnet", train="a.h5", recipe={"epochs": 2}, options={"frames": 32})
    assert (config.simulation, config.steps, config.recipe["epochs"]) == (None, None, 2)
    assert (config.options["frames"], config.options["size"]) == (32, 16)
    own = small_config("physnet", optimizer=optax.lion(1e-4), augmentation="default")
    assert own.recipe == {"batch_size": 1}


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ((), {}),
        (("--simulate",), {}),
        (("--condition", "motion=1"), {"simulation": dataclasses.replace(CALM, motion=(1, 1))}),
    ],
)
def test_the_flag_trains_that_config(flags, changes, rppg, monkeypatch, tmp_path):
    asked = []

    def note(config, out, overwrite):
        asked.append(config)
        return training.Outcome(out, 1, 1, None, None)

    monkeypatch.setattr(training, "train", note)
    assert rppg("train", "biformer", "--small", "--out", tmp_path, *flags).code == 0
    assert asked == [small_config("biformer", **changes)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [(("pos",), "pos: has no small size"), (("--config", "a"), "cannot be combined with --config")],
)
def test_the_flag_is_refused_where_it_would_do_nothing(words, cause, rppg, tmp_path):
    outcome = rppg("train", *words, "--small", "--out", tmp_path)
    assert outcome.code == 2 and cause in outcome.err
