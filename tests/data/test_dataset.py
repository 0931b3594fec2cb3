import errno
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted, planted_dataset, write_recordings


def pixels(recording, *request):
    return np.concatenate([block.pixels for block in recording.blocks(*request)])


def block_means(video, side):
    factor = video.shape[1] // side
    return video.reshape(len(video), side, factor, side, factor, -1).mean(axis=(2, 4)) / 255


@pytest.mark.parametrize("compress", [False, True])
def test_streamed_blocks_are_stored_losslessly_for_plain_h5py(tmp_path, compress):
    made = planted(seconds=3, size=24, nir=True)
    made["bvp"][:5], made["has_face"][40:50] = np.nan, False
    with (
        create_dataset(tmp_path / "d.h5", {"command": "x"}, compress=compress) as dataset,
        dataset.recording("a", {"subject": 7}) as recording,
    ):
        for rows in (slice(0, 1), slice(1, 1), slice(1, 70), slice(70, 90)):
            recording.append(**{key: made[key][rows] for key in made if key != "bvp"})
        recording.set_bvp(made["bvp"])
    with h5py.File(tmp_path / "d.h5") as file:
        assert file["a/video"].dtype == np.uint8
        for key in ("video", "nir", "bvp", "has_face"):
            assert_array_equal(file["a"][key], made[key])
        assert_array_equal(file["a/timestamp"], made["times_s"])


@pytest.mark.parametrize("side", [8, 12])
def test_blocks_are_float_area_means_with_nir_last(tmp_path, monkeypatch, side):
    monkeypatch.setattr("rppg_jax.data.recording._BLOCK_FRAMES", 16)
    made = planted(seconds=2, size=24, nir=True)
    made["has_face"][30:35] = False
    with open_dataset(write_recordings(tmp_path / "d.h5", {"a": made})) as dataset:
        blocks = list(dataset.recordings()[0].blocks(side, side, ("rgb", "nir")))
    times_s, got, has_face = map(np.concatenate, zip(*blocks, strict=True))
    assert len(blocks) == 4
    both = np.concatenate([made["video"], made["nir"]], axis=-1)
    assert_allclose(got, block_means(both, side), atol=1e-6)
    assert_array_equal(times_s, made["times_s"])
    assert_array_equal(has_face, made["has_face"])


def test_the_small_copy_is_used_unless_absent_or_stale(tmp_path):
    path = write_recordings(tmp_path / "d.h5", {"a": planted(seconds=1, size=24)})

    def after(edit):
        with h5py.File(path, "r+") as file:
            edit(file["a"])
            truth = block_means(file["a/video"][:], 8)
        with open_dataset(path) as dataset:
            return np.allclose(pixels(dataset.recordings()[0], 8, 8), truth, atol=1e-6)

    assert not after(lambda group: group["video_8x8"].__setitem__(3, 0))
    assert after(lambda group: group["video"].__setitem__(..., group["video"][:][::-1]))
    assert after(lambda group: group.pop("video_8x8"))


def test_missing_nir_is_named(tmp_path):
    path = planted_dataset(tmp_path / "d.h5", seconds=1)
    with open_dataset(path) as dataset, pytest.raises(InputError, match="'s1/rest' has no NIR"):
        dataset.recordings()[0].blocks(8, 8, ("rgb", "nir"))


TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=12)


@given(names=st.lists(TEXT, min_size=1, max_size=3, unique=True))
@example(names=[".", "..", "a/b", "a%2Fb", "/", "<b>Zoë</b>", "a"])
def test_names_and_attributes_survive(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "d.h5"
    given = {"subject": names[0], "fold": 3, "lux": 1.5, "glasses": True, "tags": ["a", "é"]}
    made = planted(seconds=0.1, size=1)
    write_recordings(path, dict.fromkeys(names, made), dict.fromkeys(names, given | {"no": None}))
    with open_dataset(path) as dataset:
        assert [each.name for each in dataset.recordings()] == names
        got = dataset.recordings()[0].attributes
    assert got == given | {"split": "train"}
    assert all(type(got[key]) is type(value) for key, value in given.items())


def test_a_file_name_that_is_not_utf8_can_name_a_recording(tmp_path):
    name = b"caf\xe9".decode(errors="surrogateescape")
    write_recordings(tmp_path / "d.h5", {name: planted(seconds=1)}, {name: {"subject": name}})
    with open_dataset(tmp_path / "d.h5") as dataset:
        assert dataset.recordings()[0].name == dataset.recordings()[0].subject == r"caf\udce9"


def test_a_failed_recording_leaves_nothing_and_spoils_nothing(tmp_path):
    made = planted(seconds=1)
    with create_dataset(tmp_path / "d.h5", {}) as dataset:
        with (
            pytest.raises(InputError, match="not strictly increasing"),
            dataset.recording("bad", {}) as bad,
        ):
            bad.append(**made)
            bad.append(**made)
        dataset.skip("bad", "its times repeat")
        with dataset.recording("good", {}) as good:
            good.append(**made)
            good.set_times(good.times_s * 2)
            good.notice("cut short")
        with pytest.raises(InputError, match="two recordings"), dataset.recording("good", {}):
            pass
    with open_dataset(tmp_path / "d.h5") as dataset:
        (only,) = dataset.recordings()
        assert (only.name, only.notices) == ("good", ["cut short"])
        assert_array_equal(only.times_s, made["times_s"] * 2)
        assert dataset.skipped == {"bad": "its times repeat"}


def test_a_failed_file_does_not_appear_or_replace(tmp_path):
    path = planted_dataset(tmp_path / "d.h5", seconds=1)
    before = path.read_bytes()
    with pytest.raises(InputError, match="already exists"), create_dataset(path, {}):
        pass
    with pytest.raises(KeyboardInterrupt), create_dataset(path, {}, overwrite=True):
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_copy_keeps_everything_but_what_is_replaced(tmp_path):
    made = planted(seconds=1, size=24)
    with create_dataset(tmp_path / "part.h5", {}) as part, part.recording("a/b", {"x": 1}) as one:
        one.append(**made)
        one.notice("remark")
    with open_dataset(tmp_path / "part.h5") as part, create_dataset(tmp_path / "d.h5", {}) as whole:
        whole.copy(part.recordings()[0], bvp=-made["bvp"], attributes={"offset_s": 0.5})
    with open_dataset(tmp_path / "d.h5") as dataset:
        (copy,) = dataset.recordings(where=["x=1", "offset_s=0.5"])
        assert (copy.name, copy.notices) == ("a/b", ["remark"])
        assert_array_equal(copy.bvp, -made["bvp"])
        assert_array_equal(copy.group["video"], made["video"])
        # The split that a part gives its one subject must not bind the whole.
        assert "video_8x8" in copy.group and "split" not in copy.group.attrs


def test_cohorts_match_for_the_same_recordings_alone(tmp_path):
    paths = [
        planted_dataset(tmp_path / "a.h5", seconds=1),
        shutil.copy(tmp_path / "a.h5", tmp_path / "copy.h5"),
        planted_dataset(tmp_path / "larger.h5", seconds=1, size=12),
        planted_dataset(tmp_path / "other.h5", seconds=1, seed=1),
    ]
    cohorts = []
    for path in paths:
        with open_dataset(path) as dataset:
            cohorts.append(dataset.cohort)
    assert cohorts[0] == cohorts[1] == cohorts[2] != cohorts[3]


def test_only_the_loader_imports_anything_heavy():
    code = (
        "import sys, rppg_jax.data.describe, rppg_jax.data.batches;"
        "print({'jax', 'grain', 'cv2', 'av', 'mediapipe'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


FULL_DISK = """
import resource, sys
from rppg_jax.data.tape import write_tape
from rppg_jax.utils.errors import InputError
from rppg_jax.models.spec import ModelSpec
from tests.support.datasets import planted_dataset

dataset = planted_dataset(sys.argv[1] + "/d.h5")
for limit in (20_000, 60_000, 150_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    for write in (planted_dataset, lambda out: write_tape([dataset], ModelSpec(60, 4, 4), out)):
        try:
            write(sys.argv[1] + "/new.h5")
        except InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_running_out_of_room_is_one_line_and_leaves_no_file(tmp_path, pytestconfig):
    command = [sys.executable, "-B", "-c", FULL_DISK, tmp_path]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("new.h5: cannot be written: File too large") == 6
    assert [path.name for path in tmp_path.iterdir()] == ["d.h5"]


def test_a_file_system_without_locks_is_no_obstacle(tmp_path, monkeypatch):
    path, opening = planted_dataset(tmp_path / "d.h5"), h5py.File.__init__

    def lockless(file, name, *arguments, **options):
        if name == path and options.get("locking") is not False:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        opening(file, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", lockless)
    with open_dataset(path) as dataset:
        assert len(dataset.all_recordings) == 3
