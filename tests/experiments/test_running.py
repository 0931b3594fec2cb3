import os
import shutil
import signal
import sys
from dataclasses import replace

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rppg_jax
from rppg_jax import InputError, ModelSpec, Recipe
from rppg_jax.data import open_dataset
from rppg_jax.experiments import Fold, Part, Variant, by_split, jobs, plan, run, subject_folds
from rppg_jax.experiments.schedule import schedule, train_config
from rppg_jax.training import read_log
from rppg_jax.utils import user_code
from tests.support.datasets import planted_dataset

SPEC = ModelSpec(60, 2, 2, recipe=Recipe(batch_size=4, learning_rate=0.03, augmentation="none"))
SOURCE = """
import flax.linen as nn
from rppg_jax import ModelSpec

class Mine(nn.Module):
    spec = ModelSpec(60, 2, 2)

    @nn.compact
    def __call__(self, clip, train=False):
        return nn.Dense(1)(clip.mean((1, 2)) * 2.0)[:, 0]
"""


class Tiny(nn.Module):
    gain: float = 100.0
    spec = SPEC

    @nn.compact
    def __call__(self, clip, train=False):
        colours = clip.mean((1, 2))
        return nn.Dense(1)(self.gain * (colours - colours.mean(0)))[:, 0]


def subjects(part):
    with open_dataset(part.dataset) as opened:
        return {each.subject for each in opened.recordings(part.split, part.where)}


def result_of(variant, folds, **shared):
    (found,) = schedule([variant], "out", folds, 1, shared)
    assert found.refusal is None
    return found.trials[0][0].result


def test_folds_test_every_subject_once_and_never_train_on_it(dataset):
    for count in (5, 3):
        folds = [(subjects(f.train), subjects(f.test)) for f in subject_folds(dataset, count)]
        assert all(len(train | test) == len(train) + len(test) == 10 for train, test in folds)
        assert sorted(name for _, test in folds for name in test) == [f"p{n}" for n in range(10)]
    assert subjects(subject_folds(dataset)[1].test) == {"p1", "p6"}


def test_a_variant_takes_any_field_of_a_train_config_and_no_other(dataset):
    variant = Variant("a", Tiny(), dataset, ema=0.9, where="subject!=p0", seed=5)
    longer = replace(variant, steps=7)
    (found,) = schedule([longer], "out", (), [0, 2], {"steps": 3, "recipe": {"batch_size": 2}})
    configs = [trials[0].job.config for trials in found.trials]
    assert [(c.ema, c.steps, c.seed, c.recipe) for c in configs] == [
        (0.9, 7, seed, {"batch_size": 2}) for seed in (5, 7)
    ]
    assert configs[0].train == (Part(dataset, "train", ("subject!=p0",)),)
    with pytest.raises(InputError, match="did you mean 'steps'"):
        Variant("a", "physnet", dataset, stpes=3)
    with pytest.raises(InputError, match="has no data"):
        run([Variant("a", "pos")])


def test_a_variants_own_settings_displace_the_shared_ones_that_they_replace():
    def config(shared, **own):
        return train_config(Variant("a", "physnet", **own), Fold("a.h5", "b.h5"), shared)

    lion = optax.lion(0.1)
    recipe = {"learning_rate": 0.5, "loss": "mae", "epochs": 2, "augmentation": "sinc"}
    replaced = config(
        {"recipe": recipe}, optimizer=lion, objective=print, steps=3, augmentation=None
    )
    assert replaced.recipe == {}
    assert config({"recipe": recipe}, optimizer="sgd").recipe == recipe | {"optimizer": "sgd"}
    shared = {"optimizer": lion, "objective": print, "steps": 3, "augmentation": None}
    own = config(shared, recipe=recipe | {"optimizer": "sgd"})
    assert (own.optimizer, own.objective, own.steps) == (None, None, None)
    with pytest.raises(InputError, match="replaces the recipe's learning_rate"):
        config(shared, recipe={"learning_rate": 0.5})


@pytest.mark.slow
def test_rows_hold_the_seeds_mean_and_spread_and_nothing_runs_twice(dataset, tmp_path, monkeypatch):
    logged = []
    variants = [
        Variant("lion", Tiny(), optimizer=optax.lion(0.03), on_metrics=logged.append),
        Variant("untrained", Tiny(), trained=False),
        Variant("function", lambda clip: -clip[..., 1].mean((1, 2))),
    ]
    table = run(variants, tmp_path, folds=dataset, steps=20)
    trained, untrained, function = table
    by_seed = [rppg_jax.score_result(r).summary()["waveform_r"] for (r,) in trained.results]
    assert by_seed[0] != by_seed[1]
    assert trained.figures["waveform_r"] == pytest.approx(
        (np.mean(by_seed), np.std(by_seed, ddof=1)), abs=1e-8
    )
    assert min(by_seed) > 0.9 and logged
    assert [read_log(folder)[-1]["step"] for (folder,) in trained.runs] == [20, 20]
    assert len(set(untrained.results)) == 2
    assert (function.figures["waveform_r"].sd, len(set(function.results))) == (0, 1)

    # The same weights, named in other ways, are tested as they are.
    folder = trained.runs[0][0]
    given = [
        Variant("loaded", rppg_jax.load(Tiny(), weights=folder)),
        Variant("init", Tiny(), init=folder, trained=False),
    ]
    for row in run(given, tmp_path, folds=dataset):
        assert row.figures["waveform_r"] == pytest.approx((by_seed[0], 0))

    monkeypatch.setattr(jobs, "train", pytest.fail)
    monkeypatch.setattr(jobs, "evaluate", pytest.fail)
    assert run(variants, tmp_path, folds=dataset, steps=20).csv() == table.csv()
    left = plan(variants, tmp_path, folds=dataset, steps=20)
    assert (left.hours, left.disk_bytes) == (0, 0)


@pytest.mark.slow
def test_work_is_kept_unless_its_own_settings_data_or_model_change(tmp_path, monkeypatch):
    def data(name, **options):
        return planted_dataset(tmp_path / name, (60, 70, 80), size=2, seconds=6, **options)

    def mine(name, source):
        (tmp_path / name).mkdir()
        (tmp_path / name / "mine.py").write_text(source)
        return Variant(name, f"{tmp_path / name}/mine.py:Mine")

    file, variant = data("a.h5"), mine("first", SOURCE)
    before = result_of(variant, file)
    monkeypatch.setattr("rppg_jax.utils.fingerprint.package_digest", lambda: "edited")
    kept = [
        result_of(mine("commented", f"# A remark.\n{SOURCE}\nunused = 1"), file),
        result_of(variant, shutil.copy(file, tmp_path / "moved.h5"), log_every=1),
    ]
    assert kept == [before, before]
    ones = "nn.Dense(1, kernel_init=nn.initializers.ones)"
    changed = [
        result_of(mine("scaled", SOURCE.replace("2.0", "3.0")), file),
        result_of(mine("initialised", SOURCE.replace("nn.Dense(1)", ones)), file),
        result_of(variant, data("other_pixels.h5", noise=2)),
        result_of(variant, by_split(file)[0]._replace(test=Part(file, "val"))),
        result_of(variant, file, steps=5),
        result_of(variant, file, clips={"stride_s": 1}),
        result_of(variant, file, recipe={"loss": lambda wave, target: wave.std()}),
        result_of(variant, file, recipe={"loss": lambda wave, target: wave.var()}),
    ]
    assert len({before, *changed}) == 1 + len(changed)


@pytest.mark.parametrize(
    ("code", "kind"),
    [
        ("def part(wave, target): return helper.GAIN * wave.std()", "loss"),
        (
            "def part(apply, batch, key): return helper.GAIN * apply(batch['clip']).std()",
            "objective",
        ),
        ("def part(key, clip): return helper.GAIN * clip", "augmentation"),
        ("import optax; part = optax.sgd(helper.GAIN)", "optimizer"),
    ],
)
def test_an_edit_to_a_helper_of_a_file_discards_its_runs(code, kind, dataset, tmp_path):
    def result(gain):
        (tmp_path / f"helper_{kind}.py").write_text(f"GAIN = {gain}")
        for name in [name for name in sys.modules if name.startswith(("helper_", "rppg_user_"))]:
            del sys.modules[name]  # As in a new process.
        user_code._import_file.cache_clear()
        part = f"{tmp_path}/mine.py:part"
        settings = {"recipe": {"loss": part}} if kind == "loss" else {kind: part}
        return result_of(Variant("a", Tiny(), **settings), dataset)

    (tmp_path / "mine.py").write_text(f"import helper_{kind} as helper\n{code}")
    assert result("0.5") == result("0.50  # A remark.") != result("0.25")


@pytest.mark.slow
def test_an_edit_to_a_layer_of_the_package_discards_only_the_models_that_use_it(
    dataset, monkeypatch
):
    def results():
        return [
            result_of(Variant("a", "seq-rppg", options={"frames": 30, "spectral": s}), dataset)
            for s in (True, False)
        ]

    before, irfft = results(), jnp.fft.irfft
    monkeypatch.setattr(jnp.fft, "irfft", lambda *args, **more: 2 * irfft(*args, **more))
    assert [old == new for old, new in zip(before, results(), strict=True)] == [False, True]


@pytest.mark.slow
def test_a_failed_run_stops_no_other(dataset, tmp_path):
    variants = [
        Variant("sound", Tiny()),
        Variant("mistyped", Tiny(), options={"gian": 1}),
        Variant("diverges", Tiny(), recipe={"loss": lambda wave, target: jnp.nan * wave.sum()}),
        Variant("leaky", Tiny(), Fold(Part(dataset, "train"), dataset, Part(dataset, "val"))),
    ]
    table = run(variants, tmp_path, folds=dataset, seeds=1, steps=2)
    assert list(table.failures) == ["mistyped", "diverges"]
    assert [row.scored for row in table] == [2, 0, 0, 10]
    assert table["leaky"].runs == table["sound"].runs
    for expected in ("gain", "diverges failed: ", "not finite", "leaky is tested on 8 subject"):
        assert expected in table.markdown()


@pytest.mark.oldest
@pytest.mark.slow
def test_runs_go_side_by_side_through_submitit_and_survive_a_killed_one(dataset, tmp_path):
    parent, started = os.getpid(), tmp_path / "started"
    started.mkdir()

    class Local(nn.Module):  # As in a notebook: no other process can import it.
        spec = SPEC

        @nn.compact
        def __call__(self, clip, train=False):
            return nn.Dense(1)(clip.mean((1, 2)))[:, 0]

    def note_process(_record):
        (started / str(os.getpid())).touch()

    def dying(clip):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return clip.mean((1, 2, 3))

    variants = [Variant("local", Local(), on_metrics=note_process), Variant("killed", dying)]
    table = run(variants, tmp_path, folds=dataset, seeds=1, steps=2, jobs=2)
    assert table["local"].scored == 2
    assert [int(path.name) != parent for path in started.iterdir()] == [True]
    assert "ended early (log: " in table.failures["killed"][0]


@pytest.mark.slow
def test_the_plan_counts_and_times_the_work_and_writes_nothing(dataset, tmp_path):
    variants = [
        Variant("a", Tiny(), recipe={"epochs": 3}),
        Variant("b", lambda clip: clip.mean((1, 2, 3))),
    ]
    folds = subject_folds(dataset)
    found = plan(variants, tmp_path / "out", folds=folds, clips={"stride_s": 4, "expand": 0})
    # 8 recordings of 10 s give three 2 s clips each: 6 steps an epoch.
    assert [row[1:4] for row in found.rows] == [(10, 10, 10 * 3 * 6), (5, 0, 0)]
    assert found.rows[1].tested_s == pytest.approx(100, abs=0.5)
    assert found.hours > 0
    assert "- d.h5, fold 2: test: p1, p6\n" in found.markdown()
    assert not (tmp_path / "out").exists()
