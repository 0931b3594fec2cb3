"""Batches and outputs are dictionaries that nothing filters, and any iterable can feed the step."""

import itertools
import shutil
from pathlib import Path

import flax.linen as nn
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rppg_jax
from rppg_jax import InputError, ModelSpec, Recipe, training
from rppg_jax.data.iterable import as_sources
from rppg_jax.losses.spectral import peak_rate_bpm
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training import TrainConfig, describe_run, load_config, read_log, train
from rppg_jax.training.validation import verdict
from rppg_jax.weights.file import read_weights
from tests.support.datasets import breathing_dataset, pulse
from tests.training import released_run

RECIPE = Recipe("mse", "sgd", 0.1, batch_size=4, augmentation="none")


class Mix(nn.Module):
    spec = ModelSpec(12, 1, 1, recipe=RECIPE)

    @nn.compact
    def __call__(self, clip, train=False):
        x = nn.Dropout(0.1, deterministic=not train)(clip[:, 0, 0])
        return x @ self.param("mix", nn.initializers.normal(1), (3,))


def batch_number(number, size=4):
    rng = np.random.default_rng(number)
    return {"clip": rng.random((size, 12, 1, 1, 3), "f4"), "wave": rng.normal(size=(size, 12))}


def endless():
    return map(batch_number, itertools.count())


def last_mix(run):
    return read_weights(run / "last.safetensors").arrays["params.mix"]


def test_train_is_a_loop_around_the_public_step_and_reads_no_batch_too_many(tmp_path):
    model, optimizer, batches = Mix(), optax.sgd(0.1), endless()
    state = training.init_state(model, optimizer, jax.random.key(7))
    step = jax.jit(training.make_step(model, "mse", optimizer))
    for batch in itertools.islice(endless(), 5):
        state, metrics = step(state, batch)
    run = train(TrainConfig(model, train=batches, steps=5, seed=7), tmp_path).run
    np.testing.assert_allclose(last_mix(run), state.params["mix"], atol=1e-6)
    assert read_log(run)[-1]["loss"] == pytest.approx(float(metrics["loss"]))
    np.testing.assert_array_equal(next(batches)["clip"], batch_number(5)["clip"])
    assert rppg_jax.load(model, variables=state.variables)(batch["clip"][0]).shape == (12,)

    with pytest.raises(InputError, match=r"given as an object: .*train \(batches\)"):
        load_config(run, model=model)
    train(load_config(run, model=model, train=endless(), steps=8), run)
    for batch in itertools.islice(endless(), 5, 8):
        state, _ = step(state, batch)
    np.testing.assert_allclose(last_mix(run), state.params["mix"], atol=1e-6)


class Unsized:
    def __iter__(self):
        return map(batch_number, range(3))


@pytest.mark.oldest
@pytest.mark.parametrize(
    "source",
    [
        lambda: [batch_number(number) for number in range(3)],
        lambda: itertools.cycle(Unsized()),
        Unsized,
        lambda: grain.MapDataset.range(3).map(batch_number),
        lambda: grain.MapDataset.range(3).map(batch_number).repeat(),
        lambda: grain.MapDataset.range(3).map(batch_number).to_iter_dataset(),
    ],
)
def test_any_iterable_goes_on_from_any_step(source):
    for skip in (0, 2, 4):
        (batches,) = as_sources(source(), "train")
        found = [batch["wave"] for batch in itertools.islice(batches.repeated(skip), 5)]
        np.testing.assert_array_equal(
            found, [batch_number((skip + n) % 3)["wave"] for n in range(5)]
        )


def test_a_generator_of_paths_is_still_files():
    assert as_sources((Path(name) for name in "ab"), "train") == (Path("a"), Path("b"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": None}, "has no length"),
        ({"train": batch_number(0)}, "an iterable of batches"),
        ({"train": [{"clip": np.zeros((12, 1, 1, 3))}]}, r"\(batch, time"),
        ({"train": [{"clip": np.zeros((4, 9, 1, 1, 3))}]}, "but the model takes"),
        ({"train": [batch_number(0) | {"name": list("abcd")}]}, "must be numbers"),
        ({"train": [{"clip": np.zeros((4, 12, 1, 1, 3))}]}, "the clips are unlabelled"),
        ({"recipe": {"batch_size": 2}}, "is set by the iterable"),
        ({"val": endless()}, "must end and restart"),
        ({"workers": 1}, "neither workers nor clips"),
        ({"split": "train"}, "selects recordings of a dataset file"),
        ({"objective": lambda apply, batch, key: apply.average}, "none is kept; set ema"),
    ],
)
def test_what_an_iterable_cannot_do_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        describe_run(TrainConfig(Mix(), **{"train": endless(), "steps": 2} | settings))


@pytest.mark.parametrize("last_step", [{}, {"validate_every": 2}, {"checkpoint_every": 2}])
def test_an_iterator_that_ends_early_loses_no_step_and_a_short_batch_is_padded(last_step, tmp_path):
    batches = iter([batch_number(0), batch_number(1, size=3)])
    with pytest.raises(InputError, match="ended after 2 of 5 batches"):
        train(TrainConfig(Mix(), train=batches, steps=5, **last_step), tmp_path)
    assert read_weights(tmp_path / "last.safetensors").made_by["step"] == 2


def test_the_objective_gets_every_key_in_step_with_the_clip_and_the_average_as_a_teacher():
    def objective(apply, batch, key):
        clips, teacher = batch["clip"], apply(batch["clip"], variables=apply.average)
        by_hand = jnp.einsum("btc,c->bt", clips[:, :, 0, 0], apply.average["params"]["mix"])
        return jnp.mean((apply(clips) - teacher - 1) ** 2), {
            "teacher_error": jnp.abs(teacher - by_hand).max(),
            "lag": jnp.abs(apply.average["params"]["mix"] - apply.params["mix"]).max(),
            "slip": jnp.abs(batch["colour"] - clips[:, :, 0, 0]).max(),
            "first": clips[0, 0, 0, 0, 0],
            "domain": batch["domain"].sum(),
        }

    optimizer, clips = optax.sgd(0.1), batch_number(0)["clip"]
    settings = {"ema": 0.9, "augmentation": lambda _, clip, to: training.reverse_time(clip, to)}
    step = jax.jit(training.make_step(Mix(), objective, optimizer, **settings))
    state = training.init_state(Mix(), optimizer, jax.random.key(0), ema=0.9)
    for _ in range(3):
        state, found = step(
            state, {"clip": clips, "colour": clips[:, :, 0, 0], "domain": np.arange(4)}
        )
    assert (found["slip"], found["domain"], found["first"]) == (0, 6, clips[0, -1, 0, 0, 0])
    assert found["teacher_error"] < 1e-5 < 1e-3 < found["lag"]


class TwoHeads(nn.Module):
    spec = ModelSpec(45, 2, 2, 15.0, recipe=Recipe(learning_rate=0.1), targets=("bvp", "resp"))

    @nn.compact
    def __call__(self, clip, train=False):
        x = rppg_jax.layers.standardize(clip[:, :, 0].reshape(len(clip), -1), axis=0)
        return {"resp": nn.Dense(1)(x)[:, 0], "bvp": nn.Dense(1)(x)[:, 0]}


class Rate(nn.Module):
    """It is told the rate in its own units, and must learn their scale."""

    spec = ModelSpec(60, 2, 2, 15.0, recipe=Recipe(learning_rate=0.03), targets=("hr_bpm",))

    @nn.compact
    def __call__(self, clip, train=False):
        rate = peak_rate_bpm(clip[..., 1].mean(axis=(1, 2)), 15.0)
        return {"hr_bpm": rate * self.param("scale", nn.initializers.zeros, ())}


@pytest.fixture(scope="module")
def breathing(tmp_path_factory):
    path = tmp_path_factory.mktemp("breathing") / "data.h5"
    return breathing_dataset(path, (60, 75, 90, 110, 130), (10, 24, 14, 20, 17))


def both_sides(dataset):
    where = {"where": "subject=s1,s2", "val_where": "subject!=s1,s2"}
    return {"train": dataset, "val": dataset, "recipe": {"batch_size": 4}, "steps": 60, **where}


def test_two_heads_learn_with_no_setting(breathing, tmp_path, capsys):
    run = train(TrainConfig(TwoHeads(), augmentation=None, **both_sides(breathing)), tmp_path).run
    last = read_log(run)[-1]
    assert last["val_pearson_r"] > 0.9 > 0.1 > last["val_resp_loss"]
    assert last["val_mae_bpm"] < 2
    assert last["val_constant_mae_bpm"] == pytest.approx(40 / 3, abs=1)
    said = capsys.readouterr().err
    assert ("a constant guess's 13." in said, "not learning" in said) == (True, False)


def test_a_model_of_the_rate_alone_learns(breathing, tmp_path):
    config = TrainConfig(Rate(), **both_sides(breathing) | {"steps": 100})
    log = read_log(train(config, tmp_path).run)
    assert min(record.get("val_mae_bpm", 99) for record in log) < 3
    assert "val_pearson_r" not in log[-1]
    with pytest.raises(InputError, match="ce needs a pulse waveform"):
        describe_run(TrainConfig(Rate(), train=breathing, recipe={"loss": "ce"}))


def test_a_target_without_labels_and_an_output_without_a_target_are_refused():
    class Unlisted(TwoHeads):
        spec = ModelSpec(45, 2, 2)

    with pytest.raises(InputError, match="resp: is a target of the model, but the clips have no"):
        describe_run(TrainConfig(TwoHeads(), simulation=ConditionRanges()))
    with pytest.raises(InputError, match="returns bvp, resp, but its spec has targets"):
        describe_run(TrainConfig(Unlisted(), simulation=ConditionRanges()))


@pytest.mark.parametrize(("frames", "fps"), [(30, 15), (60, 30), (75, 15)])
def test_a_rate_is_read_from_a_short_clip_and_from_its_derivative(frames, fps):
    rates_bpm, times_s = np.arange(60, 170, 7), np.arange(frames) / fps
    waves = np.stack([pulse(times_s, rate, rate) + 2 * times_s for rate in rates_bpm])
    for is_derivative, given in ((False, waves), (True, np.gradient(waves, axis=1))):
        read = jax.vmap(lambda wave: peak_rate_bpm(wave, fps, is_derivative=is_derivative))  # noqa: B023
        errors_bpm = np.abs(jax.jit(read)(given) - rates_bpm)
        assert errors_bpm[0] <= 6  # As few as two beats.
        assert errors_bpm[1:].max() <= 2


class Blind(nn.Module):
    """Its output is not flat, but it is the same for every clip."""

    spec = ModelSpec(12, 1, 1, recipe=RECIPE)

    @nn.compact
    def __call__(self, clip, train=False):
        return self.param("wave", nn.initializers.normal(1), (12,))


def test_a_constant_output_is_called_that_and_given_no_rate(tmp_path, capsys):
    train(TrainConfig(Blind(), train=[batch_number(0)], val=[batch_number(1)], steps=1), tmp_path)
    assert read_log(tmp_path)[-1]["val_mae_bpm"] is None
    assert "the model's output is constant" in capsys.readouterr().err


def test_a_model_that_is_no_better_than_a_guess_is_told_what_to_try():
    def line(error, guess):
        return verdict({"val_mae_bpm": error, "val_constant_mae_bpm": guess}, "these")

    assert "not learning" in line(19.5, 20) and "--learning-rate" in line(19.5, 20)
    assert "not learning" in line(30, 1)
    assert "not learning" not in line(5, 20) + line(1.5, 1)


@pytest.mark.slow
def test_training_marks_no_weights_as_calibrated(tmp_path):
    config = TrainConfig(Mix(), simulation=ConditionRanges(pulseless_share=0.1), steps=1)
    assert not read_weights(train(config, tmp_path).run / "last.safetensors").calibrated


@pytest.mark.oldest
def test_a_released_run_of_objects_resumes_to_the_weights_of_that_release(tmp_path, capsys):
    shutil.unpack_archive(Path(__file__).parent / "files/run_of_objects.zip", tmp_path)
    train(released_run.config(tmp_path / "tape.h5"), tmp_path / "run")
    assert "2 of 4 steps are done" in capsys.readouterr().err
    ours = read_weights(tmp_path / "run/last.safetensors").arrays
    for name, theirs in read_weights(tmp_path / "unbroken.safetensors").arrays.items():
        np.testing.assert_allclose(ours[name], theirs, atol=1e-6)
