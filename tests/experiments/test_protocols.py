"""The descriptions against their sources, and every script's --plan."""

import csv
import dataclasses
import importlib
import json

import numpy as np
import pytest

from data_tools import published_names
from experiments import codec, label_offset, toolbox_cross
from experiments.protocols import biformer, fusion, physbench, toolbox
from experiments.runner import Setup, Variant, by_split, reproduction, run
from experiments.runner.inventory import with_published
from rppg_jax import InputError, Recipe, models
from rppg_jax.data import open_dataset
from rppg_jax.models.registry import find_model
from tests.support.datasets import planted
from tests.support.models import write_random_weights

TABLES = [
    physbench.INTRA,
    physbench.CROSS,
    biformer.VIPL_TABLE,
    biformer.PURE_TABLE,
    biformer.CROSS_TABLE,
    biformer.ABLATION_TABLE,
    fusion.TABLE,
    toolbox.TABLE,
]
SCRIPTS = [
    "learning",
    "physbench_intra",
    "physbench_cross",
    "physbench_ablation",
    "biformer_vipl",
    "biformer_pure",
    "biformer_cross",
    "biformer_ablations",
    "fusion",
    "label_offset",
    "codec",
    "toolbox_cross",
]
SETUPS = {"codec": codec.CodecSetup, "toolbox_cross": toolbox_cross.ToolboxSetup}


def members(subset):
    names = [{"name": name} for name in published_names(subset.source.layout)]
    return [r for r in with_published(Setup(), subset.source.layout, names) if subset.holds(r)]


def subjects(part):
    with open_dataset(part.dataset) as opened:
        return {each.subject for each in opened.recordings(part.split, part.where)}


def test_a_whole_download_fills_each_split_as_stated_and_keeps_subjects_apart():
    splits = {split for table in TABLES for variant in table.variants for split in variant.folds}
    subsets = {
        s for split in splits for s in split if s and s.source.layout not in ("vipl-hr", "scamps")
    }
    people = {}
    for subset in subsets:
        found = members(subset)
        people[subset] = {(subset.source.layout, each["subject_number"]) for each in found}
        assert subset.recordings in (None, len(found)), subset.title
        assert subset.subjects in (None, len(people[subset])), subset.title
    assert len(people) > 20
    for split in splits:
        groups = [people.get(subset, set()) for subset in split]
        assert len(set().union(*groups)) == sum(map(len, groups))


def test_rlaps_splits_are_those_of_physbenchs_index(real_data):
    with (real_data / "baselines" / "rlap_index.csv").open() as file:
        index = list(csv.DictReader(file))
    for subset, kind, folds in (
        (physbench.TRAIN["rlap"], "MJPG", ("1", "2", "3")),
        (physbench.VAL["rlap"], "MJPG", ("0",)),
        (physbench.TEST["whole"], "MJPG", ("4",)),
        (physbench.TEST["rPPG subset"], "RGB", ("4",)),
    ):
        listed = {
            (int(r["p"]), r["scenes"]) for r in index if r["codec"] == kind and r["fold"] in folds
        }
        assert {(each["subject_number"], each["task"]) for each in members(subset)} == listed


def test_the_toolboxs_rows_follow_its_configurations(real_data):
    published = json.loads((real_data / "baselines" / "recipes.json").read_text())
    recipes = {name.lower().replace("-", ""): its for name, its in published["models"].items()}
    seen = set()
    for variant in toolbox.TABLE.variants:
        ((train, test, val),) = variant.folds
        assert variant.protocol.fps == published["nominal_fps"][test.source.title]
        if not train or variant.model == "rhythmmamba":
            continue
        theirs = recipes[variant.model]
        (config,) = theirs["by_training_set"][train.source.title]
        seen.add((variant.model, train.source.title))
        recipe = Recipe(**variant.recipe)
        assert (recipe.epochs, recipe.batch_size) == (config["epochs"], theirs["batch"])
        assert (recipe.learning_rate, recipe.augmentation) == (theirs["rate"], "none")
        assert (val is None) == (config["checkpoint"] == "last epoch")
        assert (test.source.size_px, variant.protocol.clip_frames) == (
            theirs["size"],
            theirs["frames"],
        )
        if train.source.layout != "scamps":
            everyone = {"pure": 10, "ubfc-rppg": 42}[train.source.layout]
            assert train.subjects == int(config["train_share"][1] * everyone)
    assert seen == {(m, s) for m, its in recipes.items() for s in its.get("by_training_set", ())}
    kept = {each["name"].replace("/", "_") for each in members(toolbox.TEST["ubfc_phys"])}
    assert not kept & set(published["ubfc_phys_excluded"])


def test_the_toolboxs_exceptions_are_followed_or_listed():
    rows = {(variant.name, variant.group): variant for variant in toolbox.TABLE.variants}

    def listed(word):
        return {row for row, variant in rows.items() if word in " ".join(variant.departures)}

    assert listed("median") == {row for row in rows if row[1] == "UBFC-Phys"} != set()
    assert listed("Xsub") == {row for row in rows if row[0].endswith("SCAMPS")} != set()
    assert {name.partition(",")[0] for name, _ in listed("YOLO5Face")} == {"factorizephys"}
    for model, videos in (("factorizephys", 2800), ("tscan", 2000)):
        train = rows[f"{model}, from SCAMPS", "PURE"].folds[0].train
        assert (train.recordings, train.holds({"split": "test"})) == (videos, videos == 2800)


@pytest.mark.parametrize(("test", "frames"), [("UBFC-Phys", 210), ("UBFC-rPPG", 180)])
def test_a_released_tscan_gets_the_toolboxs_clip_length(test, frames, tmp_path):
    checkpoint = tmp_path / "PURE_TSCAN.safetensors"
    write_random_weights(checkpoint, find_model("tscan", {"form": "toolbox"}))
    table = toolbox_cross.with_checkpoints(Setup(), toolbox.TABLE, tmp_path)
    [variant] = [each for each in table.variants if "init" in each.training and each.group == test]
    variant = reproduction._without_data(Setup(), table, variant)
    assert (variant.model.spec.frames, variant.protocol.clip_frames) == (frames, frames)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_given_files_each_script_asks_for_full_size_models_on_unseen_subjects(
    name, dataset, tmp_path, monkeypatch
):
    asked, told = [], []

    def note(_setup, _name, variants, *_, departures, **__):
        asked.extend(variants)
        told.extend(departures)

    monkeypatch.setattr(reproduction, "run", note)
    module, flags = importlib.import_module(f"experiments.{name}"), SETUPS.get(name, Setup)
    given = ("rlap", "pure", "ubfc", "vipl", *("mjpg", "h264") * (name == "codec"))
    module.main(flags(out=tmp_path, **dict.fromkeys(given, dataset)))
    assert len(asked) > 1
    assert any("the splits are not the paper's" in line for line in told)
    for variant in asked:
        assert not variant.options.keys() & {"frames", "size", "width"}
        models.create(variant.model, **variant.options)
        for fold in variant.folds:
            if fold.train and fold.test.where:
                assert not subjects(fold.train) & subjects(fold.test)
    with pytest.raises(InputError, match="or pass --simulated"):
        module.main(flags(out=tmp_path, seeds=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_each_script_plans_without_writing(name, tmp_path, capsys):
    only = {"learning": ("seq-rppg",), "toolbox_cross": ("pos", "tscan")}
    only |= {"biformer_ablations": ("baseline",), "fusion": ("fusion",)}
    only |= dict.fromkeys(("physbench_intra", "physbench_cross"), ("seq-rppg",))
    flags = {"plan": True, "timed": False, "only": only.get(name, ())}
    setup = SETUPS.get(name, Setup)(simulated=True, out=tmp_path / "out", **flags)
    importlib.import_module(f"experiments.{name}").main(setup)
    printed = capsys.readouterr().out
    assert "| Split | Subjects | Recordings | Expected |" in printed
    assert "Runs to train: " in printed and "Runs to train: 0" not in printed
    assert not setup.out.exists()


def test_a_script_in_the_released_style_runs(dataset, tmp_path):
    setup, variant = (
        Setup(False, tmp_path, 2, 20),
        Variant("g", "green", by_split(dataset), {"size": 4}, departures=["Small frames."]),
    )
    (row,) = run(setup, "trial", [variant], "physbench", "video")
    named, figures, scored, _unanswered, _skipped = row
    assert (named, scored) == (variant, 2) and figures["mae_bpm"].mean < 1
    with (tmp_path / "trial.csv").open(encoding="utf-8") as file:
        (saved,) = csv.DictReader(file)
    assert (saved["within_spread"], saved["waveform_r_sd"]) == ("(reference)", "0.0")
    assert saved["departures"] == "Small frames."
    with pytest.raises(InputError, match="no such model"):
        run(setup, "trial", [variant, dataclasses.replace(variant, model="grene")])


def test_checkpoints_are_found_by_the_toolboxs_names(tmp_path):
    names = ["PURE_TSCAN.pth", "UBFC-rPPG_PhysNet_DiffNormalized.pth", "MA-UBFC_physnet.pth"]
    for name in [*names, "PURE_TSCAN.safetensors"]:
        (tmp_path / name).touch()
    table = toolbox_cross.with_checkpoints(Setup(), toolbox.TABLE, tmp_path)
    assert {(m.name, m.training["init"].name) for m in table.variants if not m.trained} == {
        ("tscan, from PURE", "PURE_TSCAN.safetensors"),
        ("physnet, from UBFC-rPPG", names[1]),
    }
    assert not any(split.train for variant in table.variants for split in variant.folds)


def test_labels_are_delayed_and_frames_are_really_compressed(dataset, tmp_path):
    late = label_offset.delayed(Setup(out=tmp_path), dataset, 0.4)
    with open_dataset(dataset) as true, open_dataset(late) as shifted:
        pairs = zip(true.all_recordings, shifted.all_recordings, strict=True)
        lags = [np.correlate(np.nan_to_num(b.bvp), a.bvp[:-13]).argmax() for a, b in pairs]
    assert (max(lags) <= 12, len(set(lags)) > 3) == (True, True)
    frames = planted(seconds=1, size=16, noise=4)["video"]
    for name in codec.ENCODERS:
        assert 0.5 < np.abs(codec.through_codec(frames, name).astype(int) - frames).mean() < 6
