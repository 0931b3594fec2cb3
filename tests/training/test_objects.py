"""A module, an objective, an optimiser and the rest, given as objects."""

import functools
import json
import os
import shutil
import subprocess
import sys

import flax.linen as nn
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import rppg_jax
from rppg_jax import InputError, ModelSpec, Recipe, losses, models, training
from rppg_jax.data import Part
from rppg_jax.export import export_model
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import Augmentation, TrainConfig, describe_run, load_config, read_log, train
from rppg_jax.training.plan import make_plan
from rppg_jax.training.record import Record
from rppg_jax.training.sources import selections
from rppg_jax.weights.file import read_weights
from tests.support.docs import ROOT
from tests.support.models import random_clips, random_variables

SPEC = ModelSpec(90, 4, 4, recipe=Recipe(learning_rate=0.01, batch_size=8))


def colour_change(clip):
    colour = clip.mean(axis=(1, 2))
    return 100 * (colour / colour.mean(axis=0) - 1)


class Sowing(nn.Module):
    spec = SPEC

    @nn.compact
    def __call__(self, clip, train=False):
        x = nn.Dense(4, use_bias=False, name="stem")(colour_change(clip))
        x = nn.BatchNorm(not train, momentum=0.5, axis_name="batch", name="norm")(x)
        x = nn.Dropout(0.1, deterministic=not train)(x)
        self.sow("losses", "size", 0.01 * jnp.mean(x**2))
        return nn.Dense(1, use_bias=False, name="head")(x)[:, 0]


class Nnx(nnx.Module):
    spec = SPEC

    def __init__(self, width=4, *, rngs):
        self.layers = nnx.List([nnx.Linear(3, width, rngs=rngs), nnx.Linear(width, 1, rngs=rngs)])
        self.norm = nnx.BatchNorm(width, momentum=0.5, axis_name="batch", rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, clip):
        x = self.dropout(self.norm(self.layers[0](colour_change(clip))))
        self.sow("losses", "size", 0.01 * jnp.mean(x**2))
        return self.layers[1](x)[:, 0]


def two_views(apply, batch, key, pull=0.1):
    waves, mirrored = apply(batch["clip"]), apply(batch["clip"][:, :, :, ::-1])
    noise = 0.01 * jax.random.normal(key, waves.shape)
    apart = jnp.mean((waves - mirrored) ** 2)
    return jax.vmap(losses.pearson)(waves + noise, batch["wave"]).mean() + pull * apart, {
        "apart": apart
    }


def dim(key, clip):
    return clip * jax.random.uniform(key, minval=0.5)


OBJECTS = {
    "model": Sowing(),
    "objective": two_views,
    "optimizer": optax.chain(optax.add_noise(1e-6, 0.5, 0), optax.sgd(0.05, 0.9)),
    "augmentation": dim,
}


def everything(dataset, **changes):
    given = {"train": dataset, "val": dataset, "split": "train", "steps": 12, "log_every": 1}
    more = {"freeze": "norm", "ema": 0.8, "accumulate": 2, "checkpoint_every": 5}
    return TrainConfig(**OBJECTS | given | more | changes)


@pytest.fixture(scope="module")
def whole(job, tmp_path_factory):
    records = []
    config = everything(job.dataset, on_metrics=records.append)
    return train(config, tmp_path_factory.mktemp("whole")).run, records


@pytest.mark.slow
def test_the_log_and_the_callback_get_the_metrics_and_the_sown_loss(whole):
    run, records = whole
    assert records == read_log(run)
    assert {"loss", "apart", "size"} <= records[0].keys()
    assert {"val_loss", "val_apart", "val_pearson_r"} <= records[-1].keys()


@pytest.mark.oldest
def test_a_run_of_objects_resumes_to_the_same_bits(job, whole, tmp_path, capsys):
    run = shutil.copytree(whole[0], tmp_path / "run")
    shutil.rmtree(run / "checkpoints" / "12")
    (run / "last.safetensors").unlink()
    train(everything(job.dataset), run)
    assert "10 of 12 steps are done" in capsys.readouterr().err
    job.assert_same_weights(run, whole[0])


@pytest.mark.slow
def test_a_run_of_objects_gives_the_same_weights_on_two_devices(job, whole, tmp_path):
    script = (
        "import sys, jax; from tests.training.test_objects import *;"
        "assert jax.device_count() == 2; train(everything(sys.argv[1]), sys.argv[2])"
    )
    command, devices = [sys.executable, "-c", script, job.dataset, tmp_path], "2"
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"JAX_NUM_CPU_DEVICES": devices})
    job.assert_same_weights(tmp_path, whole[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"optimizer": optax.chain(optax.add_noise(1e-6, 0.5, 0), optax.sgd(0.06, 0.9))},
            "a different optimizer",
        ),
        (
            {"augmentation": functools.wraps(dim)(lambda key, clip: clip / 2)},
            "a different augmentation",
        ),
        (
            {"objective": functools.wraps(two_views)(functools.partial(two_views, pull=1))},
            "a different objective",
        ),
        ({"freeze": ()}, "freeze"),
        ({"ema": None}, "ema 0.8, not None"),
    ],
)
def test_a_changed_object_does_not_pass_for_the_old_one(change, message, job, whole):
    with pytest.raises(InputError, match=message):
        train(everything(job.dataset, **change), whole[0])


def test_what_cannot_be_rebuilt_is_named_and_can_be_passed_again(job, whole, tmp_path, rppg):
    run = whole[0]
    done = rppg("train", "--config", run / "config.json", "--out", tmp_path)
    assert (done.code, "model (Sowing), objective (two_views)" in done.err) == (2, True)
    with pytest.raises(InputError, match=r"rppg_jax.load\(Sowing\(\), weights="):
        rppg_jax.load(run)
    train(load_config(run, **OBJECTS), tmp_path)
    job.assert_same_weights(tmp_path, run)
    again = rppg_jax.load(Sowing(), weights=run)
    assert rppg_jax.score(again, job.dataset, split="test").video.mae_bpm < 1


@pytest.mark.slow
def test_a_runs_config_repeats_it_from_any_folder(job, tmp_path, rppg, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(job.dataset, "data.h5")
    (tmp_path / "mine.py").write_text(
        "import optax\nlion = optax.lion(1e-3)\n"
        "def loss(wave, target): return abs(wave - target.wave).mean()"
    )
    data = ("--train", "data.h5", "--split", "train", "--val", "data.h5", "--clips", "stride_s=2")
    own = ("--loss", "mine.py:loss", "--optimizer", "mine.py:lion", "--freeze", "Conv_0")
    assert rppg("train", job.model, *data, *own, "--epochs", 1, "--seed", 3, "--out", "a").code == 0
    monkeypatch.chdir(tmp_path / "a")
    done = rppg("train", "--config", "config.json", "--out", "../b")
    assert (done.code, "the weights will differ" in done.err) == (0, False)
    job.assert_same_weights(tmp_path / "a", tmp_path / "b")

    other = load_config("config.json", seed=4, recipe={"epochs": 2})
    assert (other.seed, other.steps, other.freeze) == (4, None, ("Conv_0",))
    saved = json.loads((tmp_path / "a" / "config.json").read_text())
    (tmp_path / "typo.json").write_text(json.dumps(saved | {"sead": 1}))
    assert "did you mean 'seed'" in rppg("train", "--config", "../typo.json", "--out", "../c").err


class Linear(nn.Module):
    spec = ModelSpec(12, 1, 1, recipe=Recipe("mse", "sgd", 0.5, weight_decay=0.1, batch_size=4))

    @nn.compact
    def __call__(self, clip, train=False):
        gain = self.param("gain", nn.initializers.ones, ())
        mix = self.param("mix", nn.initializers.ones, (3,))
        self.sow("losses", "penalty", jnp.sum(mix**2))
        return gain * (clip[:, 0, 0] @ mix)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_sown_losses_freezing_and_the_average_follow_their_closed_forms(accumulate):
    settings = {"augmentation": None, "freeze": ("gain",), "ema": 0.5, "accumulate": accumulate}
    plan = make_plan(TrainConfig(Linear(), simulation=ConditionRanges(), **settings))
    clips, ones = random_clips(Linear.spec, 4), np.ones(4, np.float32)
    labels = np.random.default_rng(0).normal(size=(4, 12)).astype(np.float32)
    batch = {"clip": clips, "wave": labels, "weight": ones, "hr_bpm": 70 * ones, "fps": 30 * ones}
    step = jax.jit(plan.make_step())
    state = plan.first_state()
    x, mix, history = clips.reshape(-1, 3), np.ones(3), []
    for _ in range(3):
        state, metrics = step(state, batch)
        error = x @ mix - labels.ravel()
        assert float(metrics["penalty"]) == pytest.approx(mix @ mix, rel=1e-4)
        assert float(metrics["loss"]) == pytest.approx(np.mean(error**2) + mix @ mix, rel=1e-4)
        mix = mix - 0.5 * (2 * error @ x / len(x) + 2 * mix + 0.1 * mix)
        history.append(mix)
    np.testing.assert_allclose(state.params["mix"], mix, atol=1e-5)
    average = np.average(history, axis=0, weights=[0.25, 0.5, 1])
    np.testing.assert_allclose(state.variables["params"]["mix"], average, atol=1e-5)
    assert state.params["gain"] == state.variables["params"]["gain"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("as_instance", [False, True])
def test_an_nnx_module_trains_loads_and_exports(as_instance, job, tmp_path):
    model = Nnx(rngs=nnx.Rngs(5)) if as_instance else Nnx
    config = TrainConfig(model, train=job.train, steps=30, freeze="layers.0.bias")
    run = train(config, tmp_path / "run").run
    arrays = read_weights(run / "last.safetensors").arrays
    assert (arrays["params.layers.0.bias"] == 0).all()
    assert (arrays["batch_stats.norm.var"] != 1).all()
    assert read_log(run)[0]["size"] > 0
    predictor = rppg_jax.load(model, weights=run)
    assert rppg_jax.score(predictor, job.dataset, split="test").video.mae_bpm < 1
    assert export_model(predictor, tmp_path / "w.onnx").checked_in


@pytest.mark.oldest
def test_an_nnx_module_keeps_its_own_weights_and_draws_new_dropout():
    model, clip = Nnx(rngs=nnx.Rngs(1)), random_clips(SPEC, 1)[0]
    predictor = rppg_jax.load(model)
    model.eval()
    np.testing.assert_allclose(predictor(clip), nnx.clone(model)(clip), atol=1e-3)

    def in_training(key):
        variables, rngs = predictor.variables, {"dropout": key}
        return predictor.module.apply(variables, clip, True, rngs=rngs, mutable=True)[0]

    first, second = jax.vmap(in_training, axis_name="batch")(jax.random.split(jax.random.key(0)))
    assert not np.allclose(first, second)
    assert models.create(Nnx, width=6).init(jax.random.key(0), clip)["params"]["norm"][
        "scale"
    ].shape == (6,)


def test_a_built_in_module_keeps_its_name_and_fine_tunes_from_variables(job):
    model = models.SeqRppg(frames=90, size=4, spectral=False)
    variables = random_variables(models.Architecture("any", model))
    described = describe_run(TrainConfig(model, train=job.train, init=variables))
    assert (described["model"], described["options"]["spectral"]) == ("seq-rppg", False)
    assert described["init"]


def in_vmap(apply, batch, key):
    return jax.vmap(apply)(batch["clip"][None]).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimiser": "adam"}, "did you mean 'optimizer'. Or choose from accumulate"),
        ({"learning_rate": 0.1}, 'write recipe={"learning_rate"'),
        ({"recipe": {"lr": 0.1}}, "choose from augmentation, batch_size"),
        ({"recipe": {"schedule": "cosin"}}, "one of constant, cosine"),
        ({"optimizer": "lion"}, "one of adam, adamw"),
        ({"optimizer": optax.adam}, "is not an Optax transformation"),
        ({"optimizer": optax.adam(1), "recipe": {"learning_rate": 1}}, "replaces the recipe's"),
        ({"objective": two_views, "recipe": {"loss": "mse"}}, "replaces the recipe's loss"),
        ({"objective": losses.mse}, r"function of \(apply, batch, key\)"),
        ({"objective": lambda apply, batch, key: apply(batch["clip"])}, "must return one number"),
        ({"objective": lambda apply, batch, key: (0.0, {"step": 1})}, "cannot log 'step'"),
        ({"objective": in_vmap}, "calls apply inside vmap"),
        ({"augmentation": lambda key, clip: clip[1:]}, "must return a clip of shape"),
        ({"augmentation": "sync"}, "did you mean 'sinc'"),
        ({"freeze": ("stme",)}, "choose from head, norm, stem"),
        ({"freeze": ("stem", "norm", "head")}, "leaves no parameter"),
        ({"ema": 999}, "below 1"),
        ({"split": "train"}, "selects recordings of a dataset file"),
        ({"clips": {"stride_s": 1}}, "how a dataset file is cut"),
        ({"init": {"stem": {}}}, "as model.init gives them"),
        ({"recipe": {"loss": "sinc"}, "accumulate": 8}, "needs 2 or more per forward pass"),
    ],
)
def test_a_wrong_setting_is_refused_before_any_work(settings, message, job, tmp_path):
    with pytest.raises(InputError, match=message):
        train(TrainConfig(Sowing(), train=job.train, **settings), tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_specs_and_recipes_refuse_a_mistyped_choice():
    with pytest.raises(ValueError, match="one of wave, derivative, not 'waveform'"):
        ModelSpec(8, 1, 1, output="waveform")
    with pytest.raises(ValueError, match="one of constant, cosine, halving, one-cycle"):
        Recipe(schedule="cosin")


def test_a_run_records_the_crop_that_it_was_trained_on():
    def crop(**options):
        config = TrainConfig("factorizephys", simulation=ConditionRanges(), options=options)
        return make_plan(config).identity()["options"]["crop"]

    assert (models.create("factorizephys").spec.crop, crop()) == ("toolbox-tracked", "face")
    assert crop(crop="toolbox-tracked") == "toolbox-tracked"


def simulated(model, **settings):
    return TrainConfig(model, simulation=ConditionRanges(), **settings)


def begun(config, run):
    """A run folder as it is once training has saved something."""
    Record(make_plan(config), run)._write_config()
    (run / "last.safetensors").touch()
    return run


def maybe_stopped(x, stop):
    return jax.lax.stop_gradient(x) if stop else x


class Gated(nn.Module):
    stop: bool = False
    spec = SPEC

    @nn.compact
    def __call__(self, clip, train=False):
        x = nn.Dense(1)(colour_change(clip))[:, 0]
        return x * maybe_stopped(x, self.stop)


def siamese(apply, batch, key, stop):
    return jnp.mean(apply(batch["clip"]) * maybe_stopped(apply(1 - batch["clip"]), stop))


def test_a_stopped_gradient_makes_another_run():
    def programs(stop):
        def loss(wave, target):
            return jnp.mean(wave * maybe_stopped(wave, stop))

        def digest(kind, model, **settings):
            return make_plan(simulated(model, **settings)).identity()["programs"][kind]

        return {
            digest("model", Gated(stop)),
            digest("loss", Gated(), recipe={"loss": loss}),
            digest("objective", Gated(), objective=functools.partial(siamese, stop=stop)),
        }

    assert not programs(True) & programs(False)


def test_a_changed_array_in_a_loss_makes_another_run():
    def digest(last):
        weights = jnp.ones((100, 90)).at[-1, -1].set(last)
        recipe = {"loss": lambda wave, target: (weights @ wave).sum()}
        return make_plan(simulated(Gated(), recipe=recipe)).identity()["programs"]["loss"]

    assert digest(1) == digest(1) != digest(2)


def test_an_augmentation_that_was_asked_for_makes_another_run():
    class Darker(Augmentation):
        def __call__(self, key, clip):
            return super().__call__(key, clip) / 2

    assert simulated("rhythmmamba") == simulated("rhythmmamba")
    assert simulated("rhythmmamba") != simulated("rhythmmamba", augmentation=Augmentation())
    assert make_plan(simulated(Gated(), augmentation=Darker())).identity()["programs"][
        "augmentation"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", losses.WHOLE_BATCH)
def test_a_loss_that_compares_clips_sees_them_all_inside_a_loss_of_one_clip(name):
    waves, labels = np.random.default_rng(0).normal(size=(2, 3, 90)).astype(np.float32)
    loss, target = losses.LOSSES[name], losses.Target(labels, 70.0, 30.0)
    each = jax.vmap(loss, axis_name="batch")
    found = jax.jit(jax.value_and_grad(lambda waves: each(waves, target).mean()))(waves)
    for ours, whole in zip(found, jax.jit(jax.value_and_grad(loss))(waves, target), strict=True):
        np.testing.assert_allclose(ours, whole, atol=1e-6)


def test_a_repeat_with_other_conditions_or_files_keeps_the_split(job, tmp_path):
    config = TrainConfig(job.model, train=job.dataset, split="train", where="subject!=s1")
    run = begun(config, tmp_path)

    def chosen(**changes):
        return [part[1:] for part in selections(load_config(run, **changes))[0]]

    assert chosen(where="subject!=s2") == [("train", ("subject!=s2",))]
    assert chosen(split="val") == [("val", ("subject!=s1",))]
    assert chosen(train=[job.dataset] * 2) == [("train", ("subject!=s1",))] * 2
    assert load_config(run, train=[job.train] * 2).split is None


def test_a_predictor_is_fine_tuned_under_its_own_options():
    model = models.SeqRppg(frames=90, size=4, spectral=False)
    start = rppg_jax.load(model, variables=random_variables(models.Architecture("any", model)))
    assert make_plan(simulated("seq-rppg", init=start)).architecture.module == model


OWN_FILE = """
import flax.linen as nn, rppg_jax
from flax import nnx
SPEC = rppg_jax.ModelSpec(90, 4, 4)
class Linen(nn.Module):
    act: object = nn.relu
    spec = SPEC
    @nn.compact
    def __call__(self, clip, train=False):
        return self.act(nn.Dense(1)(clip.mean((1, 2))))[:, 0]
class Nnx(nnx.Module):
    spec = SPEC
    def __init__(self, gain=1, *, rngs):
        self.gain, self.mix = gain, nnx.Linear(3, 1, rngs=rngs)
    def __call__(self, clip):
        return self.gain * self.mix(clip.mean((1, 2)))[:, 0]
"""


def test_no_option_of_a_model_in_a_file_is_lost(tmp_path):
    (file := tmp_path / "mine.py").write_text(OWN_FILE)
    plan = make_plan(simulated(f"{file}:Linen", options={"act": nn.tanh}))
    assert plan.identity()["model"] == "Linen()"
    (run := tmp_path / "run").mkdir()
    begun(simulated(f"{file}:Nnx", options={"gain": 2}), run)
    with pytest.raises(InputError, match="contains a run with arguments"):
        train(simulated(f"{file}:Nnx"), run)


def test_an_objective_needs_no_labels_in_a_dataset_file(job, tmp_path):
    bare = shutil.copy(job.dataset, tmp_path)
    with h5py.File(bare, "r+") as file:
        names = []
        file.visit(names.append)
        for name in (name for name in names if name.endswith("/bvp")):
            del file[name]
    objective = functools.partial(siamese, stop=True)
    plan = make_plan(TrainConfig(Gated(), train=[bare, job.dataset], objective=objective))
    assert [clips.labelled for clips in plan.train_sources] == [False, True]


def test_an_nnx_module_may_take_its_rngs_in_the_call():
    class Drawing(nnx.Module):
        spec = SPEC

        def __init__(self, *, rngs):
            self.mix, self.dropout = nnx.Linear(3, 1, rngs=rngs), nnx.Dropout(0.5)

        def __call__(self, clip, rngs):
            return self.dropout(self.mix(colour_change(clip)), rngs=rngs)[:, 0]

    predictor, clip = rppg_jax.load(Drawing(rngs=nnx.Rngs(0))), random_clips(SPEC, 1)[0]

    def dropped(key):
        return predictor.module.apply(predictor.variables, clip, True, rngs={"dropout": key}) == 0

    first, second = jax.jit(jax.vmap(dropped))(jax.random.split(jax.random.key(0)))
    assert (first != second).any()
    assert predictor(clip).all()


def test_numpys_numbers_and_multi_steps_are_taken():
    numbers = {"seed": np.int64(3), "steps": 1e3, "ema": np.float32(0.5)}
    config = simulated(Gated(), recipe={"learning_rate": np.logspace(-3, -2, 2)[1]}, **numbers)
    saved = json.loads(json.dumps(describe_run(config)))
    assert (saved["seed"], repr(saved["steps"]), saved["ema"]) == (3, "1000", 0.5)
    assert saved["recipe"]["learning_rate"] == pytest.approx(0.01)
    slow = optax.MultiSteps(optax.adam(1e-3), 2)
    assert make_plan(simulated(Gated(), optimizer=slow)).identity()["programs"]["optimizer"]


def test_score_takes_a_part(job):
    assert rppg_jax.score("green", Part(job.dataset, where=("subject=s2",))).video.count == 1


class Modeless(nn.Module):
    spec = SPEC

    def __call__(self, clip):
        return clip.mean((1, 2, 3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"recipe": Recipe(batch_size=4)}, "must be a dictionary of changes"),
        ({"simulation": True}, "ConditionRanges"),
        ({"steps": 2.5}, "must be a whole number"),
        ({"seed": "1"}, "must be a whole number"),
        ({"objective": losses.sinc}, "a loss goes in the recipe"),
        ({"augmentation": training.flip}, r"must be a function \(key, clip\)"),
        ({"model": Modeless()}, "clip, train=False"),
    ],
)
def test_a_likely_mistake_gets_one_line(settings, message):
    with pytest.raises(InputError, match=message):
        make_plan(TrainConfig(**{"model": Sowing(), "simulation": ConditionRanges()} | settings))
