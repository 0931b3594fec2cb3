"""Files laid out as PhysBench writes them: no marks, numbered groups, gzip, float16 tapes."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.loader import tape_batches
from rppg_jax.data.recording import subject_of
from rppg_jax.data.result import read_results, result_header
from rppg_jax.data.tape import TapeConfig, open_tape, write_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted, pulse


def test_dataset(tmp_path, rppg):
    made = planted(66, seconds=6)
    times_s = 1.68e9 + made["times_s"]
    times_s[10] = times_s[9]
    with h5py.File(tmp_path / "d.h5", "w") as file:
        for name, person, fold in [("0", 1, 1), ("1_0", 2, 0), ("1_1", 2, 0), ("2", 3, -1)]:
            group = file.create_group(name)
            arrays = {"video": made["video"], "bvp": made["bvp"], "timestamp": times_s}
            for key, values in arrays.items():
                group.create_dataset(key, data=values, compression=9)
            group.attrs.update(path=f"p00{person}/R1/video_ZIP_MJPG.avi", fold=np.int64(fold))
        for key in arrays:
            file.create_dataset(f"3/{key}", data=np.array([]), compression=9)
    with open_dataset(tmp_path / "d.h5") as dataset:
        assert [each.name for each in dataset.recordings("val")] == ["1_0", "1_1"]
        assert dataset.skipped == {"3": "no frames with a face"}
        (recording,) = dataset.recordings("train")
        (block,) = recording.blocks(8, 8)
        assert recording.subject == "p001" and block.has_face.all()
        assert_array_equal(recording.bvp, np.delete(made["bvp"], 10))
        assert_allclose(block.pixels * 255, np.delete(made["video"], 10, axis=0), atol=1e-4)
    write_tape([tmp_path / "d.h5"], ModelSpec(150, 4, 4), tmp_path / "t.h5", TapeConfig("val"))
    assert (len(tape := open_tape(tmp_path / "t.h5")), len(tape.subjects)) == (2, 1)
    info = rppg("info", tmp_path / "d.h5", "--json").json
    assert (info["kind"], info["format_version"], info["subjects"]) == ("dataset", None, 3)


@pytest.mark.parametrize(
    ("path", "subject"),
    [
        ("DATASET_2/subject12/vid.avi", "subject12"),
        ("03-05.json", "03"),
        ("data\\p45\\v1\\source2\\video.avi", "p45"),
        ("s7/vid_s7_T1.avi", "s7"),
        ("P000021.mat", "P000021"),
        ("after-exercise/vid.avi", "after-exercise/vid.avi"),
    ],
)
def test_the_subject_is_read_from_the_path(path, subject):
    assert subject_of("0", {"path": path}) == subject


@pytest.mark.parametrize("channels", [(3,), ()])
@pytest.mark.parametrize("storage", [{"compression": 0}, {}])
def test_tape(tmp_path, rppg, channels, storage):
    clips = np.random.default_rng(0).random((3, 300, 2, 2, *channels)).astype(np.float16)
    waves = (3 + 0.4 * pulse(np.arange(300) / 30, np.array([[60], [90], [70]]))).astype("f4")
    waves[2] = np.nan
    with h5py.File(tmp_path / "t.h5", "w") as file:
        for key, values in {"vid": clips, "bvp": waves, "bvp_normalized": waves}.items():
            file.create_dataset(key, data=values, **storage)
        file["index"] = [2, 0, 1]
    tape = open_tape(tmp_path / "t.h5")
    assert (tape.clip_shape, tape.fps) == ((300, 2, 2, *(channels or [1])), 30)
    assert not tape.subjects
    (batch,) = tape_batches([tape.path], 3, seed=0, shuffle=False, repeat=False)
    assert_array_equal(batch["clip"].reshape(clips.shape), clips, strict=True)
    assert_allclose(batch["wave"].std(axis=1), [1, 1, 0], atol=1e-5)
    assert_allclose(batch["hr_bpm"][:2], [60, 90], atol=0.5)
    assert batch["weight"].tolist() == [1, 1, 0] and np.isfinite(batch["hr_bpm"]).all()
    assert rppg("info", tape.path, "--json").json["clips"] == 3


def test_result(tmp_path):
    path = tmp_path.resolve() / "ours_UBFC.h5"
    path.with_name("ubfc.h5").touch()
    with h5py.File(path, "w") as file:
        file.attrs.update(model="", time=1.68e9, dataset="Z:\\rppg\\ubfc.h5", output="BVP")
        group = file.create_group("0")
        group.attrs.update(path="subject1/vid.avi", SNR=3.5)
        group.update(predict=np.float32([1, 2]), label=[3, 4], timestamp=[0, 0.03])
    header, (recording,) = result_header(path), read_results(path)
    assert (header.model, header.dataset) == ("ours_UBFC", path.with_name("ubfc.h5"))
    assert (recording.attributes["subject"], recording.label.tolist()) == ("subject1", [3, 4])
    with h5py.File(path, "r+") as file:
        file.attrs["output"] = "HR"
    with pytest.raises(InputError, match="heart rates, not waveforms"):
        result_header(path)
