import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import periodogram

from rppg_jax.data.clips import Cutting
from rppg_jax.data.tape import TapeConfig, open_tape, write_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.video.frames import FrameBlock
from tests.support.datasets import planted, planted_dataset, pulse, write_recordings

SPEC = ModelSpec(150, 4, 4)


@pytest.fixture
def cut(tmp_path):
    def run(made, spec=SPEC, **config):
        dataset = write_recordings(tmp_path / "d.h5", {"a": made}, overwrite=True)
        write_tape([dataset], spec, tmp_path / "t.h5", TapeConfig(**config), overwrite=True)
        with h5py.File(tmp_path / "t.h5") as file:
            return {key: values[:] for key, values in file.items()}

    return run


def peak_bpm(waves):
    hz, power = periodogram(waves, 30, "hann", nfft=8192)
    return 60 * hz[power.argmax(axis=-1)]


@pytest.mark.parametrize("fps", [16, 23.3, 30, 60])
def test_clips_follow_true_times_and_stay_aligned(cut, fps):
    rng = np.random.default_rng(0)
    times_s = 1.7e9 + np.cumsum(rng.uniform(0.7, 1.3, round(15 * fps))) / fps
    tape = cut(planted(84, times_s=times_s), expand=0)
    assert_allclose(tape["start_s"], [0, 3, 6, 9])
    green = tape["vid"][..., 1].mean(axis=(2, 3))
    assert_allclose([peak_bpm(green), peak_bpm(tape["bvp"]), tape["hr_bpm"]], 84, atol=1)
    assert np.corrcoef(-green.ravel(), tape["bvp_normalized"].ravel())[0, 1] > 0.99


def test_labels_lose_scale_and_drift(cut):
    made = planted(seconds=15)
    clean = made["bvp"]
    made["bvp"] = 1e4 + 50 * clean + 40 * made["times_s"]
    tape = cut(made, expand=0, stride_s=5)
    assert_allclose(tape["bvp"].ravel(), made["bvp"], rtol=1e-6)
    assert_allclose(tape["bvp_normalized"].mean(axis=1), 0, atol=1e-6)
    assert_allclose(tape["bvp_normalized"].std(axis=1), 1, atol=1e-5)
    assert np.corrcoef(tape["bvp_normalized"].ravel(), clean)[0, 1] > 0.99


def test_expansion_spreads_rates_over_the_range(cut):
    tape = cut(planted(70, seconds=20), expand=8)
    copies = tape["speed"] != 1
    assert (copies.sum(), (~copies).sum()) == (48, 6)
    rates = peak_bpm(tape["vid"][..., 1].mean(axis=(2, 3)))
    assert_allclose([tape["hr_bpm"], 70 * tape["speed"]], [rates, rates], atol=1.5)
    assert_allclose(peak_bpm(tape["bvp_normalized"]), rates, atol=0.5)
    assert 39 < rates.min() < 50 and 140 < rates.max() < 151
    assert sorted(tape["index"]) == list(range(54))


def test_expansion_is_off_for_held_out_splits_unless_asked():
    assert [TapeConfig(split).copies for split in (None, "train", "val", "test")] == [1, 1, 0, 0]
    assert TapeConfig("val", expand=2).copies == 2


def test_a_short_clip_takes_its_rate_from_around_it(cut):
    assert_allclose(cut(planted(48), ModelSpec(16, 4, 4), expand=0)["hr_bpm"], 48, atol=1.5)


def test_unfit_frames_enter_no_clip_and_are_named(cut, capsys):
    times_s = np.arange(1500) / 30
    times_s[1200:] += 2
    made = planted(times_s=times_s)
    made["has_face"][300:310], made["bvp"][600:620], made["bvp"][900:960] = False, np.nan, 64
    made["video"][np.r_[300:310, 600:620, 900:960]] = 0
    made["video"][1200:] //= 2
    tape = cut(made, expand=3, stride_s=1)
    assert np.isfinite(tape["bvp"]).all() and tape["bvp"].max() < 2
    assert np.ptp(tape["vid"][..., 0], axis=(1, 2, 3)).max() < 0.1 and tape["vid"].min() > 0.15
    assert set(np.digitize(tape["start_s"], [10, 20, 30, 40])) == {0, 1, 2, 3, 4}
    assert (
        "10 frames with no face, 20 frames with no valid label, 60 frames with a flat label"
        in capsys.readouterr().err
    )


@given(
    fps=st.floats(12, 70),
    frames=st.integers(2, 90),
    block=st.integers(1, 200),
    gap=st.integers(0, 299),
    stride_s=st.floats(1.5, 6),
)
def test_each_frame_of_a_clip_comes_from_its_own_time(fps, frames, block, gap, stride_s):
    times_s, has_face = np.arange(500) / fps, np.arange(500) != gap
    clock = np.where(has_face, times_s, np.nan).astype(np.float32).reshape(-1, 1, 1, 1)
    spec = ModelSpec(frames, 1, 1)
    cutting = Cutting(times_s, pulse(times_s, 80), has_face, spec, TapeConfig(stride_s=stride_s))
    plans = cutting.plans()
    blocks = (
        FrameBlock(*(part[at : at + block] for part in (times_s, clock, has_face)))
        for at in range(0, 500, block)
    )
    clips = list(cutting.cut(blocks, plans))
    assert clips
    for plan, clip in zip(plans, clips, strict=True):
        expected = plan.start_s + np.arange(frames) * plan.speed / 30
        assert_allclose(clip.ravel(), expected, atol=0.03)
        assert_allclose(clip.ravel()[1:-2], expected[1:-2], atol=1e-4)


def test_a_pulse_far_below_one_grey_level_survives(cut):
    tape = cut(planted(size=32, amplitude=0.1, seconds=5), ModelSpec(150, 1, 1), expand=0)
    assert tape["vid"].dtype == np.float32
    assert np.corrcoef(-tape["vid"][0, :, 0, 0, 1], tape["bvp"][0])[0, 1] > 0.85


def test_full_size_clips_are_the_frames_themselves(cut):
    made, spec = planted(size=128, seconds=3, fps=10), ModelSpec(15, 128, 128, fps=10)
    assert_array_equal(cut(made, spec, expand=0)["vid"].reshape(30, 128, 128, 3), made["video"])
    assert cut(made, spec, expand=0, keep_float=True)["vid"].dtype == np.float32


def test_subjects_and_identity(tmp_path):
    first = planted_dataset(tmp_path / "a.h5", seconds=6)
    copy = shutil.copy(first, tmp_path / "copy.h5")
    other = planted_dataset(tmp_path / "b.h5", seconds=6, seed=1)

    def tape(*datasets, **config):
        write_tape(datasets, SPEC, tmp_path / "t.h5", TapeConfig(**config), overwrite=True)
        return open_tape(tmp_path / "t.h5")

    whole = tape(first)
    assert len(tape(first, other).subjects) == 6
    assert tape(copy, split="val").subjects < whole.subjects
    assert tape(first, split="val").subjects.isdisjoint(tape(first, split="train").subjects)
    assert tape(copy).identity == whole.identity != tape(first, seed=1).identity


def test_memory_does_not_grow_with_length(tmp_path, monkeypatch):
    monkeypatch.setattr("rppg_jax.data.recording._BLOCK_FRAMES", 64)
    peaks = []
    for seconds in (10, 60):
        dataset = planted_dataset(tmp_path / f"{seconds}.h5", [70], seconds=seconds, size=16)
        tracemalloc.start()
        write_tape(
            [dataset], ModelSpec(150, 16, 16), tmp_path / f"t{seconds}.h5", TapeConfig(expand=0)
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


@pytest.mark.parametrize(
    ("change", "spec", "message"),
    [
        ({}, ModelSpec(450, 8, 8), "needs 15.0 s.*300 frames with too short a segment"),
        ({"bvp": np.full(300, 3.0)}, SPEC, "300 frames with a flat label"),
        (planted(seconds=1), ModelSpec(15, 2, 2), "30 frames with too little label"),
        ({"bvp": None}, SPEC, "300 frames with no valid label"),
        ({}, ModelSpec(150, 8, 8, modalities=("rgb", "nir")), "no NIR video"),
        ({}, ModelSpec(150, 5000, 5000), "exceed the limits"),
    ],
)
def test_nothing_to_cut_leaves_no_file(cut, tmp_path, change, spec, message):
    with pytest.raises(InputError, match=message):
        cut(planted() | change, spec)
    assert [path.name for path in tmp_path.iterdir()] == ["d.h5"]


def test_command(tmp_path, rppg):
    dataset, out = planted_dataset(tmp_path / "d.h5", seconds=6), tmp_path / "t.h5"
    command = ["tape", dataset, "--model", "seq-rppg", "--set", "frames=90", "--out", out]
    flags = ["--where", "subject=s1", "--where", "subject=s3", "--expand", 0, "--json"]
    told = rppg(*command, *flags).json
    assert (told["clips"], told["subjects"], told["clip_shape"]) == (4, 2, [90, 8, 8, 3])
    assert told == rppg("info", out, "--json").json
    for more, message in [
        ([], "already exists"),
        (["--overwrite", "--stride-s", 0], "--stride-s"),
        (["--overwrite", "--expand-bpm", 150, 40], "--expand-bpm"),
        (["--overwrite", "--out", dataset], "also an input"),
    ]:
        code, _, err = rppg(*command, *more)
        assert code == 2 and message in err
    assert "clip_shape" in rppg(*command, "--overwrite", "--split", "val").out
