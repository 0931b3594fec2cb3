import numpy as np
import pytest

from rppg_jax.data.dataset import open_dataset
from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import assert_aligned, clock
from tests.support.datasets import SKIN
from tests.support.videos import FaceScene

PAIR = "p1/v1/source3"


def test_the_phone_takes_its_rate_from_its_own_wave(root, prepare):
    mini.vipl_hr(root, "p1/v1/source1", seconds=2)
    folder = mini.vipl_hr(root, "p1/v1/source2")
    stored = prepare("vipl-hr").stored["p1/v1/source2"]
    assert_aligned(stored)
    assert stored.attributes["declared_fps"] == 25 and stored.notices == ""
    content = (folder / "video.avi").read_bytes()
    (folder / "video.avi").write_bytes(content[: (content.index(b"movi") + len(content)) // 2])
    cut = prepare("vipl-hr").stored["p1/v1/source2"]
    assert len(cut.times_s) < 80
    np.testing.assert_allclose(cut.times_s[:40], clock()[:40])


def test_nir_follows_its_own_times(root, prepare):
    mini.vipl_hr(root, PAIR)
    mini.vipl_hr(root, "p1/v1/source4", clock(2.4, 40, 0.21))
    mini.vipl_hr(root, "p11/v7/source4")
    done = prepare("vipl-hr")
    assert list(done.stored) == [PAIR] and "p11/v7/source4: skipped" in done.err
    stored = done.stored[PAIR]
    seen = (stored.times_s > 0.19) & (stored.times_s < 2.605)
    np.testing.assert_array_equal(stored.has_face, seen)
    darkening = (SKIN[1] - stored.nir[seen, -1, -1, 0]) / 20
    np.testing.assert_allclose(darkening[1:-1], mini.pulse(stored.times_s[seen])[1:-1], atol=0.06)


def test_nir_has_its_own_face_box(root, prepare):
    colour = FaceScene(seconds=1.2, motion=lambda _: np.array([-20, 10]))
    grey = FaceScene(seconds=1.2, size=(174, 138), grey=True, motion=lambda _: np.array([15, -25]))
    mini.vipl_hr(root, PAIR, seconds=1.2, video=colour.frames())
    mini.vipl_hr(root, "p1/v1/source4", seconds=1.2, video=grey.frames())
    stored = prepare("vipl-hr", "--detector", "haar", "--size", 24).stored[PAIR]
    assert stored.has_face.all()
    assert np.corrcoef(stored.video[20, ..., 1].ravel(), stored.nir[20].ravel())[0, 1] > 0.85


@pytest.mark.parametrize("fault", ["video.avi", "time.txt", "short"])
def test_unusable_nir_does_not_cost_the_colour_video(fault, root, prepare):
    mini.vipl_hr(root, PAIR)
    folder = mini.vipl_hr(root, "p1/v1/source4", seconds=1 if fault == "short" else 3)
    (folder / fault).write_bytes(b"\0damaged")
    stored = prepare("vipl-hr").stored[PAIR]
    assert_aligned(stored)
    assert stored.has_face.all() and stored.nir is None and not stored.attributes["has_nir"]
    assert "stored without NIR" in stored.notices


@pytest.mark.parametrize("people", [5, 4])  # Folds 1 to 4 alone look like RLAP's.
def test_folds_splits_and_nir_can_be_chosen(people, root, prepare):
    for person in range(1, people + 1):
        mini.vipl_hr(root, f"p1-5/p{person}/v1-2/source3", seconds=0.5)
    mini.vipl_hr(root, "p1-5/p2/v1-2/source4", seconds=0.5)
    mini.vipl_folds(root, {fold: [fold, 100 + fold] for fold in range(1, 6)})
    with open_dataset(prepare("vipl-hr", at=root / "data").out) as dataset:

        def chosen(split=None, *where):
            return [int(each.subject[1:]) for each in dataset.recordings(split, where)]

        assert chosen(None, "fold=1") == chosen("test") == [1]
        assert chosen(None, "fold!=1") == list(range(2, people + 1))
        assert chosen("val") == chosen(None, "has_nir=true") == [2]
        assert chosen("train", "source=3", "scenario=1") == list(range(3, people + 1))
        assert dataset.all_recordings[0].name == "p1/v1-2/source3"
