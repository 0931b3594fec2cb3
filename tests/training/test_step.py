import dataclasses
import json
import os
import subprocess

import jax
import numpy as np
import optax
import pytest

from rppg_jax import training
from rppg_jax.layers import tracing_for
from rppg_jax.losses import Target
from rppg_jax.models.spec import Recipe
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import Augmentation, TrainConfig
from rppg_jax.training.optimizer import learning_rate, make_optimizer
from rppg_jax.training.plan import make_plan
from tests.support.models import NEURAL, random_clips, random_variables

# These scale frame differences before any product; the others need raw pixels at full precision.
NORMALISE_FIRST = ("deepphys", "tscan", "efficientphys", "factorizephys", "ibvpnet", "physmamba")
PLAIN = Augmentation(flip=False, noise_levels=0, colour_temperature=0)


def plan_for(model, **changes):
    return make_plan(TrainConfig(model, simulation=ConditionRanges(), **changes))


def batch_for(plan):
    spec, size = plan.architecture.spec, plan.recipe.batch_size
    wave = np.random.default_rng(1).normal(size=(size, spec.frames)).astype(np.float32)
    rates = {"hr_bpm": np.full(size, 70, np.float32), "fps": np.full(size, 30, np.float32)}
    return {
        "clip": random_clips(spec, size),
        "wave": wave,
        "weight": np.ones(size, np.float32),
        **rates,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", NEURAL)
def test_every_models_step_lowers_for_cuda_and_tpu(name):
    plan = plan_for(name, options=NEURAL[name], recipe={"batch_size": 2})
    state = jax.eval_shape(plan.first_state)
    with tracing_for("gpu"):
        traced = jax.jit(plan.make_step()).trace(state, batch_for(plan))
    for platform in ("cuda", "tpu"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.convolution" in program
        assert "lapack" not in program
        assert "HIGHEST" in program or name in NORMALISE_FIRST


@pytest.fixture
def linear(tmp_path):
    (tmp_path / "linear.py").write_text(
        "import flax.linen as nn, rppg_jax\n"
        "class Linear(nn.Module):\n"
        "    output: str = 'wave'\n"
        "    spec = property(lambda self: rppg_jax.ModelSpec(12, 1, 1, output=self.output))\n"
        "    @nn.compact\n"
        "    def __call__(self, clip, train):\n"
        "        return nn.Dense(1, use_bias=False, name='mix')(clip[:, 0, 0])[:, 0]\n"
    )
    return f"{tmp_path}/linear.py:Linear"


@pytest.mark.slow
@pytest.mark.parametrize(("accumulate", "output"), [(1, "wave"), (3, "wave"), (1, "derivative")])
def test_a_step_is_the_closed_form_over_the_clips_that_count(accumulate, output, linear):
    recipe = {"loss": "mse", "optimizer": "sgd", "learning_rate": 0.5, "batch_size": 6}
    plan = plan_for(
        linear, options={"output": output}, recipe=recipe, accumulate=accumulate, augmentation=PLAIN
    )
    variables, batch = random_variables(plan.architecture), batch_for(plan)
    batch["weight"][0] = 0
    state = training.init_state(
        plan.architecture, plan.optimizer, jax.random.key(0), variables=variables
    )
    state, metrics = jax.jit(plan.make_step())(state, batch)

    kernel, x = variables["params"]["mix"]["kernel"][:, 0], batch["clip"][1:].reshape(-1, 3)
    target = batch["wave"][1:]
    if output == "derivative":
        target = np.diff(target, append=target[:, -1:])
        target = (target - target.mean(axis=1, keepdims=True)) / target.std(axis=1, keepdims=True)
    error = x @ kernel - target.ravel()
    assert float(metrics["loss"]) == pytest.approx(np.mean(error**2), rel=1e-4)
    expected = kernel - 0.5 * 2 * error @ x / len(x)
    np.testing.assert_allclose(state.params["mix"]["kernel"][:, 0], expected, atol=1e-5)


@pytest.mark.slow
def test_the_simulator_runs_inside_the_step_with_new_clips_each_time(linear):
    plan = plan_for(linear, recipe={"batch_size": 2})
    step, rows = jax.jit(plan.make_step()), {"weight": np.ones(2, np.float32)}
    state = plan.first_state()
    first, again, later = (
        float(step(state._replace(step=np.int32(number)), rows)[1]["loss"]) for number in (0, 0, 1)
    )
    assert first == again != later


def test_decay_is_added_to_the_gradient_unless_adamw_is_asked_for():
    params, no_gradient = np.float32([2.0, -0.5]), np.zeros(2, np.float32)
    for name, expected in {"adam": -0.1 * np.sign(params), "adamw": -0.1 * 0.01 * params}.items():
        recipe = Recipe(optimizer=name, weight_decay=0.01)
        optimizer = make_optimizer(recipe, optax.constant_schedule(0.1))
        update, _ = optimizer.update(no_gradient, optimizer.init(params), params)
        np.testing.assert_allclose(update, expected, rtol=1e-4)


def test_the_fusion_recipe_halves_its_rate_every_25_epochs():
    plan = plan_for("fusion-tdt", options=NEURAL["fusion-tdt"])
    rate = learning_rate(plan.recipe, plan.steps, steps_per_epoch=10)
    assert [float(rate(step)) for step in (0, 249, 250)] == pytest.approx([1e-4, 1e-4, 5e-5])
    assert (plan.epochs, plan.recipe.batch_size, plan.recipe.loss) == (50, 8, "composite")


@pytest.mark.slow
def test_each_augmentation_does_its_own_part():
    clip = np.random.default_rng(0).uniform(0.3, 0.6, (50, 16, 16, 4)).astype(np.float32)

    def many(**on):
        config = dataclasses.replace(PLAIN, **on)
        keys = jax.random.split(jax.random.key(0), 64)
        return np.asarray(jax.jit(jax.vmap(lambda key: config(key, clip)))(keys))

    flipped = many(flip=True)
    mirrored = [np.array_equal(each, clip[:, :, ::-1]) for each in flipped]
    assert 20 < sum(mirrored) < 44
    assert all(np.array_equal(each, clip) for each in flipped[~np.array(mirrored)])

    red, green, blue, nir = np.log(many(colour_temperature=0.2) / clip).mean(axis=(1, 2, 3)).T
    np.testing.assert_allclose([red + blue, green, nir], 0, atol=1e-5)
    assert 0.15 < red.max() <= 0.2

    levels = 255 * (many(noise_levels=8.0) - clip).std(axis=(1, 2, 3, 4))
    assert levels.max() == pytest.approx(8 * 16 / 128, rel=0.08)


ONE_CYCLE_IN_TORCH = """
import json, torch
ends = {}
for name, kind in (("adam", torch.optim.Adam), ("adamw", torch.optim.AdamW)):
    x = torch.tensor([2.0, -0.5], requires_grad=True)
    optimizer = kind([x], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.2, total_steps=25)
    for _ in range(25):
        x.grad = torch.sin(3 * x.detach())
        optimizer.step()
        schedule.step()
    ends[name] = x.tolist()
print(json.dumps(ends))
"""


@pytest.mark.slow
def test_the_one_cycle_schedule_takes_pytorchs_steps(skip_outside_ci):
    if not (python := os.environ.get("RPPG_TEST_TORCH_PYTHON")):
        skip_outside_ci("needs RPPG_TEST_TORCH_PYTHON, an interpreter with PyTorch")
    for name, wanted in json.loads(
        subprocess.check_output([python, "-c", ONE_CYCLE_IN_TORCH])
    ).items():
        recipe = Recipe(optimizer=name, learning_rate=0.2, weight_decay=0.1, schedule="one-cycle")
        optimizer = make_optimizer(recipe, learning_rate(recipe, 25, 5), 25)
        x, update = np.float32([2.0, -0.5]), jax.jit(optimizer.update)
        state = optimizer.init(x)
        for _ in range(25):
            change, state = update(np.sin(3 * x), state, x)
            x = x + np.asarray(change)
        np.testing.assert_allclose(x, wanted, atol=1e-4)


def test_rhythmmambas_augmentation_moves_the_rate_of_clip_and_label_alike():
    keys, frames = jax.random.split(jax.random.key(0), 16), np.arange(120)
    retime = jax.jit(jax.vmap(training.halve_or_double_rate, (0, None, None)))
    for bpm, rates in ((60, {60, 120}), (80, {80}), (120, {60, 120})):
        wave = np.sin(2 * np.pi * bpm / 60 * frames / 30).astype(np.float32)
        clips, targets = retime(keys, wave.reshape(-1, 1, 1, 1), Target(wave, np.array(bpm), 30))
        np.testing.assert_array_equal(clips[..., 0, 0, 0], targets.wave)
        peaks_bpm = np.abs(np.fft.rfft(targets.wave, 1800)).argmax(axis=1)
        np.testing.assert_allclose(peaks_bpm, targets.hr_bpm, atol=1)
        assert set(targets.hr_bpm.tolist()) == rates


@pytest.mark.slow
def test_a_resized_crop_is_jaxs_own_resize_of_that_window():
    clip = np.random.default_rng(0).uniform(size=(2, 8, 8, 3)).astype(np.float32)
    wanted = jax.image.resize(clip[:, 4:, :4], clip.shape, "linear")
    found = training.crop_and_resize(clip, 0.5, down=1, across=0)
    np.testing.assert_allclose(found[:, 1:, :-1], wanted[:, 1:, :-1], atol=1e-6)
