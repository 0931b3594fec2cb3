import csv
import importlib
from dataclasses import replace

import numpy as np
import pytest

from experiments import codec, label_offset
from experiments.runner import Setup, Variant, by_split, cells, run, subject_folds
from experiments.runner.table import Spread
from rppg_jax.data.dataset import open_dataset
from rppg_jax.errors import InputError
from rppg_jax.models.registry import find_model
from rppg_jax.options import with_options
from rppg_jax.scoring import score_result
from tests.support.datasets import planted, planted_dataset, write_recordings
from tests.support.docs import save_examples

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
]


@pytest.fixture
def dataset(tmp_path):
    """With the attributes that the papers' protocols select by."""
    names = [f"p{number}" for number in range(10)]
    recordings = {name: planted(60 + 5 * n, size=4, seed=n) for n, name in enumerate(names)}
    attributes = {
        name: {"subject": name, "fold": n % 5 + 1, "task": "R1", "has_nir": True}
        for n, name in enumerate(names)
    }
    return write_recordings(tmp_path / "d.h5", recordings, attributes)


def subjects(part):
    with open_dataset(part.dataset) as opened:
        return {each.subject for each in opened.recordings(part.split, part.where)}


def test_folds_test_every_subject_once_and_never_train_on_it(dataset):
    for count in (5, 3):
        folds = [
            (subjects(fold.train), subjects(fold.test)) for fold in subject_folds(dataset, count)
        ]
        assert all(len(train | test) == len(train) + len(test) == 10 for train, test in folds)
        assert sorted(name for _, test in folds for name in test) == [f"p{n}" for n in range(10)]
    assert subjects(subject_folds(dataset)[1].test) == {"p1", "p6"}


def test_the_table_holds_the_seeds_mean_and_spread_and_no_cell_runs_twice(tmp_path, monkeypatch):
    save_examples("docs/own-model.md", tmp_path)
    folds = by_split(planted_dataset(tmp_path / "d.h5", range(55, 105, 10), size=4))
    tiny = Variant("tiny", f"{tmp_path}/tiny.py:Tiny", folds, paper=(1.5, None, 0.9))
    variants = [tiny, replace(tiny, name="untrained", trained=False), Variant("pos", "pos", folds)]
    setup = Setup(out=tmp_path / "out", seeds=2, steps=20)
    run(setup, "trial", variants)

    monkeypatch.setattr(cells, "train", pytest.fail)
    monkeypatch.setattr(cells.rppg_jax, "evaluate", pytest.fail)
    run(setup, "trial", variants)
    results = [cells.run_cell(setup, tiny, folds[0], seed) for seed in range(2)]
    by_seed = [score_result(result).summary()["waveform_r"] for result in results]
    with (setup.out / "trial.csv").open() as file:
        first, _, pos = csv.DictReader(file)
    assert by_seed[0] != by_seed[1]
    assert float(first["waveform_r_mean"]) == pytest.approx(np.mean(by_seed), abs=1e-3)
    assert float(first["waveform_r_sd"]) == pytest.approx(np.std(by_seed, ddof=1), abs=1e-3)
    assert float(pos["waveform_r_sd"]) == 0
    assert "| 1.5 / - / 0.9 |" in (setup.out / "trial.md").read_text(encoding="utf-8")


def test_an_edit_to_the_package_gives_cells_new_places(monkeypatch):
    before = Setup().place("runs", "same settings")
    assert Setup().place("runs", "same settings") == before
    monkeypatch.setattr("experiments.runner.setup.package_digest", lambda: "edited")
    assert Setup().place("runs", "same settings") != before


def test_a_difference_is_within_the_spread_only_if_the_spreads_meet():
    assert Spread(1.0, 0.3).overlaps(Spread(1.5, 0.25))
    assert not Spread(1.0, 0.2).overlaps(Spread(1.5, 0.25))
    assert not Spread(1.0, np.nan).overlaps(Spread(1.0, np.nan))


@pytest.mark.parametrize("name", SCRIPTS)
def test_given_files_each_script_asks_for_full_size_models_on_unseen_subjects(
    name, dataset, tmp_path, monkeypatch
):
    module, asked = importlib.import_module(f"experiments.{name}"), []
    monkeypatch.setattr(module, "run", lambda _setup, _name, rows, *_, **__: asked.extend(rows))
    files = dict.fromkeys(("rlap", "pure", "ubfc", "vipl", "mjpg", "h264"), dataset)
    module.main(codec.CodecSetup(out=tmp_path, **files))
    assert len(asked) > 1
    for variant in asked:
        spec = find_model(variant.model, variant.options).spec
        assert spec.clip_shape[:3] == find_model(variant.model).spec.clip_shape[:3]
        assert with_options(spec.recipe, variant.recipe, name).epochs >= 10
        for fold in variant.folds:
            across_datasets = fold.test.split is None and not fold.test.where
            assert across_datasets or not subjects(fold.train) & subjects(fold.test)
    with pytest.raises(InputError, match="or pass --simulated"):
        module.main(codec.CodecSetup(out=tmp_path))


def test_labels_are_delayed_and_frames_are_really_compressed(dataset, tmp_path):
    late = label_offset.delayed(Setup(out=tmp_path), dataset, 0.4)
    with open_dataset(dataset) as true, open_dataset(late) as shifted:
        pairs = zip(true.all_recordings, shifted.all_recordings, strict=True)
        lags = [np.correlate(np.nan_to_num(b.bvp), a.bvp[:-13]).argmax() for a, b in pairs]
    assert (max(lags) <= 12, len(set(lags)) > 3) == (True, True)
    frames = planted(seconds=1, size=16, noise=4)["video"]
    for name in codec.ENCODERS:
        assert 0.5 < np.abs(codec.through_codec(frames, name).astype(int) - frames).mean() < 6
