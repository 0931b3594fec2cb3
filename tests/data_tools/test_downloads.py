import numpy as np
import pytest

from data_tools import list_download
from experiments.downloads import Download, write_download
from rppg_jax import InputError
from rppg_jax.eval import bandpass, welch_rate_bpm
from rppg_jax.simulation import ConditionRanges

CALM = dict.fromkeys(
    ["melanin", "dimness", "motion", "expression", "light_change", "compression"], (0, 0)
)
SMALL = Download(5, seconds=8, ranges=ConditionRanges((60, 120), (1, 3), (0.5, 0.5), **CALM))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "flags", "key", "groups"),
    [
        ("rlap", ("--video", "MJPG"), "fold", {0, 1, 2, 3, 4}),
        ("pure", (), "split_physbench", {"train", "val"}),
        ("ubfc-rppg", (), "split_physbench", {"train", "val"}),
        ("vipl-hr", (), "fold", {1, 2, 3, 4, 5}),
    ],
)
def test_a_download_fills_every_split_with_a_life_size_pulse(
    layout, flags, key, groups, root, prepare
):
    names = write_download(layout, root, SMALL)
    assert [each["name"] for each in list_download(layout, root)] == names
    stored = prepare(layout, "--size", 16, *flags).stored.values()
    assert {each.attributes[key] for each in stored} == groups
    likeness = []
    for each in stored:
        assert each.notices == "" and (each.nir is not None) == (layout == "vipl-hr")
        fps, known = 1 / np.diff(each.times_s).mean(), np.isfinite(each.bvp)
        green = each.video[known, 4:12, 4:12, 1].mean(axis=(1, 2))
        seen = bandpass(-green / green.mean(), fps, 0.7, 3)
        assert seen.std() < 0.01 and known.mean() > 0.98
        likeness.append(np.corrcoef(seen, each.bvp[known])[0, 1])
        if layout == "vipl-hr":
            rate_bpm = welch_rate_bpm(each.bvp[known], fps)
            assert each.attributes["listed_hr_bpm"] == pytest.approx(rate_bpm, abs=3)
    assert np.median(likeness) > 0.6


def test_a_real_download_is_never_written_over(root):
    (root / "p001").mkdir()
    with pytest.raises(InputError, match="is not empty"):
        write_download("rlap", root)
