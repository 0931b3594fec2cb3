"""The papers' networks learn, and nothing but their labels teaches them."""

import pytest

from experiments import ablations, learning
from rppg_jax import models


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("learning")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["seq-rppg", "biformer", "fusion-tdt"])
def test_it_learns_from_true_labels_and_not_from_shuffled_ones(model, out):
    learned, shuffled = learning.measure(model, out)
    assert learned.waveform_r >= 0.8 and shuffled.waveform_r < 0.2


@pytest.mark.parametrize("paper", ablations.VARIANTS)
def test_each_ablation_builds_and_differs_from_the_others_of_its_group(paper):
    variants = ablations.VARIANTS[paper]()
    built = {(v.group, models.create(v.model, **v.options), v.recipe.get("loss")) for v in variants}
    assert len(built) == len(variants) > 2


@pytest.mark.slow
def test_an_ablation_scores_unseen_subjects_and_saves_its_table(tmp_path, monkeypatch):
    one = ablations.VARIANTS["seq-rppg"]()[1:2]
    monkeypatch.setitem(ablations.VARIANTS, "seq-rppg", lambda: one)
    table = ablations.ablate("seq-rppg", tmp_path, seeds=1, steps=2, subjects=3)
    assert [row.scored for row in table] == [3] and table.simulated and not table.notes
    assert (tmp_path / "seq-rppg.tex").read_text("utf-8") == table.latex()
