import numpy as np
import pytest

from rppg_jax.data.result import create_result
from rppg_jax.data.scoring import score_result
from tests.eval.pulses import tones


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("metrics") / "result.h5"
    times_s, label = tones(70, seconds=40)
    with create_result(path, dataset_path=path.with_name("d.h5"), model="m", clip_s=8.0) as out:
        out.add("near", times_s, tones(72, (0.6, 1), 40)[1], label, {"light": "bright", "n": 9})
        out.add("far", times_s, tones(80, seconds=40)[1], label, {"light": "dim", "n": 10})
        out.add("flat", times_s, np.zeros(1200), label, {"light": "dim", "n": 9})
        out.skip("broken", "no face")
    return path


def test_figures_groups_and_skipped_recordings(rppg, result):
    found = rppg("metrics", result, "--by", "light", "--json").json
    assert found["video"]["mae_bpm"] == pytest.approx(6, abs=0.05)
    assert found["video"]["sd_bpm"] == pytest.approx(4, abs=0.05)
    assert (found["window"]["count"], found["window"]["unanswered"]) == (4, 2)
    assert found["skipped"].keys() == {"flat", "broken"}
    assert found["groups"]["dim"]["video"]["mae_bpm"] == pytest.approx(10, abs=0.05)


def test_two_attributes_group_by_both(rppg, result):
    groups = rppg("metrics", result, "--by", "light", "--by", "n", "--json").json["groups"]
    names = ["light=bright, n=9", "light=dim, n=9", "light=dim, n=10", "light=(none), n=(none)"]
    assert list(groups) == [names[3], *names[:3]] == list(score_result(result).by("light", "n"))
    maes = [groups[name]["video"]["mae_bpm"] for name in names]
    assert maes == pytest.approx([2, None, 10, None], abs=0.05)
    assert f"\n{names[2]} " in rppg("metrics", result, "--by", "light", "--by", "n").out


def test_the_text_names_what_was_skipped(rppg, result):
    out = rppg("metrics", result).out
    assert "skipped 2 of 4" in out
    assert "broken: no face" in out


def test_the_tallest_peak_can_be_asked_for(rppg, result):
    found = rppg("metrics", result, "--tallest-peak", "--bandpass", "--json").json
    assert found["video"]["mae_bpm"] == pytest.approx((144 - 70 + 10) / 2, abs=0.1)


def test_biformer_uses_the_models_clip_length(result):
    windows = score_result(result, "biformer").recordings[0].windows
    assert [window.start_s for window in windows] == [0, 8, 16, 24, 32]


def test_bad_input_is_one_line(rppg, result):
    outcome = rppg("metrics", result, "--by", "ligth")
    assert (outcome.code, outcome.out) == (2, "")
    assert "did you mean 'light'" in outcome.err
    assert rppg("metrics", __file__).code == 2
