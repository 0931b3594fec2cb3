import itertools
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rppg_jax.data import (
    Crop,
    Part,
    TapeConfig,
    clip_batches,
    clip_reader,
    is_tape,
    norm_bvp,
    open_clips,
    open_tape,
    write_tape,
)
from rppg_jax.data.bounded_cache import BoundedCache
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted, planted_dataset, write_recordings

SPEC = ModelSpec(60, 4, 4)
FIXED = TapeConfig(random_offsets=False)


def take(sources, steps=None, batch_size=1, **options):
    """By default, one pass in order."""
    once = {} if steps else {"shuffle": False, "repeat": False}
    with clip_batches(sources, batch_size, **once, **options) as batches:
        taken = list(itertools.islice(batches, steps))
    return {key: np.concatenate([batch[key] for batch in taken]) for key in taken[0]}


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        assert_array_equal(first[key], second[key], strict=True, err_msg=key)


def awkward(path, size, seconds=8, **options):
    """A steady recording, a jittering one that loses its face, and a quick one."""
    jitter = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, seconds * 25)) / 25
    made = {
        "steady": planted(66, seconds, size=size, nir=True),
        "jitter": planted(90, times_s=1e9 + jitter, size=size, nir=True),
        "quick": planted(75, seconds / 2, fps=60, size=size, nir=True),
    }
    made["jitter"]["has_face"][10:14] = False
    attributes = {name: {"listed_hr_bpm": 80} for name in made}
    return write_recordings(path, made, attributes, **options)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return planted_dataset(tmp_path_factory.mktemp("clips") / "d.h5", seconds=8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "spec", "settings", "compress"),
    [
        (20, ModelSpec(60, 8, 8), {}, False),
        (20, ModelSpec(60, 8, 8), {"resize": "cubic", "labels": "beat"}, False),
        (20, ModelSpec(60, 8, 8), {"unlabelled": True}, True),
        (24, ModelSpec(60, 20, 22, modalities=("rgb", "nir")), {"labels": "video"}, True),
        (8, ModelSpec(60, 3, 3, modalities=("nir",)), {"listed_rate": True, "expand": 3}, False),
        pytest.param(128, ModelSpec(20, 128, 128), {"stride_s": 2}, False, marks=pytest.mark.slow),
    ],
)
def test_a_dataset_gives_the_clips_of_its_tape(tmp_path, size, spec, settings, compress):
    path = awkward(tmp_path / "d.h5", size, compress=compress)
    for drawn in (False, True):
        config = TapeConfig(random_offsets=drawn, **settings)
        write_tape([path], spec, tmp_path / "t.h5", config, overwrite=True)
        tape, clips = open_clips(tmp_path / "t.h5", spec), open_clips(path, spec, config)
        for name in ("clip_shape", "dtype", "fps", "modalities", "subjects", "labelled", "labels"):
            assert getattr(clips, name) == getattr(tape, name)
        both = take(tape), take(clips)
        assert len(clips) == len(tape) == len(both[1]["clip"]) and (both[1]["speed"] != 1).any()
        if drawn:  # A tape holds them in the order of their frames.
            orders = [np.argsort([clip.tobytes() for clip in each["clip"]]) for each in both]
            both = [
                {k: v[at] for k, v in one.items()} for one, at in zip(both, orders, strict=True)
            ]
        assert_same(*both)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["d.h5", "t.h5"]


@pytest.mark.parametrize("layout", [{}, {"compression": "gzip", "chunks": (70, 3, 5, 1)}])
def test_physbenchs_files_with_repeated_times(tmp_path, layout):
    made = planted()
    with h5py.File(tmp_path / "d.h5", "w") as file:
        made["times_s"][[40, 100]] = made["times_s"][[39, 99]]
        file["0/bvp"], file["0/timestamp"] = made["bvp"], made["times_s"]
        file.create_dataset("0/video", data=made["video"], **layout)
    for spec in (SPEC, ModelSpec(60, 8, 8)):
        write_tape([tmp_path / "d.h5"], spec, tmp_path / "t.h5", overwrite=True)
        assert_same(take(tmp_path / "t.h5"), take(tmp_path / "d.h5", spec=spec, config=FIXED))


def test_damaged_compressed_frames_are_one_line(tmp_path):
    path = write_recordings(tmp_path / "d.h5", {"a": planted()}, compress=True)
    with h5py.File(path) as file:
        start = file["a/video"].id.get_chunk_info(1).byte_offset
    with path.open("r+b") as raw:
        raw.seek(start + 100)
        raw.write(bytes(50))
    with pytest.raises(InputError, match="is damaged"):
        take(path, spec=SPEC, config=FIXED)


def test_offsets_are_new_in_each_epoch_and_reach_every_frame(tmp_path):
    made = planted(seconds=4, size=4)
    made["video"][:] = np.arange(120)[:, None, None, None]
    made["has_face"][:10] = False
    path = write_recordings(tmp_path / "d.h5", {"clock": made})
    taken = take(path, 12, 50, spec=SPEC, config=TapeConfig(expand=0, stride_s=1))
    frames = 255 * taken["clip"][:, :, 0, 0, 0]
    assert_allclose(np.diff(frames), 1, atol=1e-3)
    assert set(np.rint(frames[:, 0])) == set(range(10, 61))
    labels = made["bvp"][np.rint(frames).astype(int)]
    assert np.corrcoef(labels.ravel(), taken["wave"].ravel())[0, 1] > 0.98
    assert_allclose(taken["hr_bpm"], 72, atol=2)


def test_a_batch_depends_on_its_step_alone(dataset, tmp_path):
    other = planted_dataset(tmp_path / "e.h5", [110], seconds=8, seed=1)
    write_tape([other], SPEC, tmp_path / "t.h5")
    sources = [Part(dataset, where=("subject=s1",)), other, tmp_path / "t.h5"]
    whole = take(sources, 12, 4, spec=SPEC)
    assert set(np.rint(whole["hr_bpm"] / whole["speed"] / 10)) == {6, 11}
    opened = pickle.loads(pickle.dumps([open_clips(source, SPEC) for source in sources]))
    for shard in range(2):
        part = take(opened, 5, 4, start_step=7, shard_index=shard, shard_count=2)
        rows = np.arange(48).reshape(12, 2, 2)[7:, shard].ravel()
        assert_same(part, {key: values[rows] for key, values in whole.items()})
    seeds = [take(dataset, spec=SPEC, seed=seed)["wave"] for seed in (0, 1)]
    assert not np.array_equal(*seeds)


@pytest.mark.slow
def test_workers_give_the_same_batches(dataset):
    assert_same(take(dataset, 9, 4, spec=SPEC, workers=1), take(dataset, 9, 4, spec=SPEC))


def test_held_out_clips_are_the_tapes(dataset, tmp_path):
    write_tape([dataset], SPEC, tmp_path / "t.h5", TapeConfig("val"))
    expected = take(tmp_path / "t.h5")
    assert_same(take(Part(dataset, "val"), spec=SPEC, config=TapeConfig("train")), expected)
    (subject,) = open_tape(tmp_path / "t.h5").subjects
    named = Part(dataset, where=(f"subject={subject.partition('/')[2]}",))
    assert_same(take(named, spec=SPEC, config=TapeConfig().for_validation()), expected)


def test_identity_follows_content_selection_and_config(dataset, tmp_path):
    def identity(source=dataset, spec=SPEC, **settings):
        return open_clips(source, spec, TapeConfig(**settings)).identity

    copy = shutil.copy(dataset, tmp_path / "moved.h5")
    assert identity(copy) == identity() == identity(stride_s=2, where=("subject!=nobody",))
    assert Part(copy, "val").identity() == Part(dataset, "val").identity() != Part(copy).identity()
    others = [identity(split="train"), identity(seed=1), identity(spec=ModelSpec(60, 2, 2))]
    others += [identity(expand=0), identity(random_offsets=False), identity(labels="beat")]
    for key in ("bvp", "video"):
        with h5py.File(copy, "r+") as file:
            file[f"s2%2Frest/{key}"][0] += 1
        others += [identity(copy), Part(copy).identity()]
    assert len({identity(), Part(dataset).identity(), *others}) == 12


def test_unlabelled_clips_need_no_label_and_show_none(tmp_path):
    config, taken = TapeConfig(unlabelled=True, expand=20), []
    for number, bvp in enumerate([planted()["bvp"], None, np.full(300, 5.0), "missing"]):
        made = planted() | {"bvp": None if isinstance(bvp, str) else bvp}
        path = write_recordings(tmp_path / f"{number}.h5", {"a": made})
        if isinstance(bvp, str):
            with h5py.File(path, "r+") as file:
                del file["a/bvp"], file.attrs["cohort"]
        write_tape([path], SPEC, tmp_path / "t.h5", config, overwrite=True)
        taken.append([take(tmp_path / "t.h5"), take(path, spec=SPEC, config=config)])
        for now, first in zip(taken[-1], taken[0], strict=True):
            assert_same(now, first)
    for batch in taken[0]:
        assert not batch["wave"].any() and set(batch["weight"]) == {1}
        assert set(batch["hr_bpm"]) == {70}
        assert 0.6 <= batch["speed"].min() < 0.65 and 1.35 < batch["speed"].max() <= 1.4
        green = batch["clip"][..., 1].mean(axis=(2, 3))
        spectra = abs(np.fft.rfft(green - green.mean(axis=1, keepdims=True), 1800))
        assert_allclose(spectra.argmax(axis=1), 72 * batch["speed"], atol=6)
    with pytest.raises(InputError, match="use tape --unlabelled"):
        open_clips(tmp_path / "1.h5", SPEC)
    with pytest.raises(InputError, match="use tape --unlabelled"):
        open_clips(path, SPEC)


def test_a_tapes_labels_can_be_hidden(dataset, tmp_path):
    write_tape([dataset], SPEC, tmp_path / "t.h5")
    hidden = open_clips(tmp_path / "t.h5", SPEC, TapeConfig(unlabelled=True))
    assert not hidden.labelled and not take(hidden)["wave"].any()


def test_the_command_marks_an_unlabelled_tape(dataset, tmp_path, rppg):
    command = ["tape", dataset, "--model", "seq-rppg", "--set", "frames=90", "--unlabelled"]
    told = rppg(*command, "--out", tmp_path / "t.h5", "--speed-range", 1.2, 1.2, "--json").json
    assert (told["labelled"], told["format_version"], told["hr_bpm"]) == (False, 2, None)
    with h5py.File(tmp_path / "t.h5") as file:
        assert not file["bvp"][:].any()
        assert_allclose(np.unique(file["speed"]), [1, 1.2])


def test_norm_bvp_is_physbenchs(real_data):
    reference = np.load(real_data / "baselines/losses.npz")
    assert_allclose(norm_bvp(reference["norm_bvp_in"]), reference["norm_bvp_out"], atol=1e-6)


def test_norm_bvp_on_gaps_and_flat_waves():
    wave = planted()["bvp"]
    holed, filled = wave.copy(), wave.copy()
    holed[:3], holed[50:55], filled[:3], filled[50:55] = np.nan, np.nan, wave[3], wave[49]
    assert_array_equal(norm_bvp(holed), norm_bvp(filled))
    assert not norm_bvp(np.ones(9)).any() and not norm_bvp(np.full(9, np.nan)).any()


def test_each_way_of_labelling(tmp_path):
    made = planted(60, seconds=12)
    bvp = made["bvp"] = 100 + made["bvp"] * np.linspace(1, 1.8, 360)
    path = write_recordings(tmp_path / "d.h5", {"a": made}, {"a": {"listed_hr_bpm": 63.5}})

    def cut(spec=SPEC, **settings):
        return take(path, spec=spec, config=TapeConfig(**settings).for_validation())

    assert_allclose(cut(labels="video")["wave"].ravel(), (bvp - bvp.mean()) / bvp.std(), atol=1e-5)
    wave = cut(ModelSpec(60, 4, 4, output="derivative"), labels="video")["wave"].ravel()
    assert_allclose(np.diff(wave), np.diff(bvp) / np.diff(bvp).std(), atol=1e-4)
    beats = norm_bvp(bvp).reshape(6, 60).T
    assert_allclose(cut(labels="beat")["wave"].T, (beats - beats.mean(0)) / beats.std(0), atol=1e-5)
    listed = take(path, spec=SPEC, config=TapeConfig(listed_rate=True))
    assert_allclose(listed["hr_bpm"], 63.5 * listed["speed"], rtol=1e-6)


def test_clips_are_resized_as_the_model_is_evaluated(dataset, tmp_path, capsys):
    cubic = ModelSpec(60, 4, 4, resize="cubic")
    own = take(dataset, spec=cubic)
    assert not capsys.readouterr().err
    assert not np.array_equal(own["clip"], take(dataset, spec=SPEC)["clip"])
    assert_same(own, take(dataset, spec=SPEC, config=TapeConfig(resize="cubic")))
    assert "resize=cubic sets both" in capsys.readouterr().err
    write_tape(dataset, SPEC, tmp_path / "t.h5")
    open_clips(tmp_path / "t.h5", cubic)
    assert "resize=area sets both" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("attributes", "crop"),
    [
        ({}, Crop()),
        ({"crop": "toolbox", "crop_margin": 2.0}, Crop("toolbox", 2)),
        ({"detector": "none"}, None),
    ],
)
def test_clips_know_their_crop(tmp_path, attributes, crop):
    made = dict.fromkeys("abc", planted(seconds=4))
    path = write_recordings(tmp_path / "d.h5", made, {"b": attributes, "c": attributes})
    write_tape(path, SPEC, tmp_path / "t.h5")
    assert open_clips(path, SPEC).crop == open_tape(tmp_path / "t.h5").crop == crop


def test_a_recording_with_no_listed_rate_is_named(tmp_path, capsys):
    made = {"a": planted(), "b": planted()}
    path = write_recordings(tmp_path / "d.h5", made, {"a": {"listed_hr_bpm": 70}})
    assert list(open_clips(path, SPEC, TapeConfig(listed_rate=True)).counts) == ["a"]
    assert (
        "d.h5:b: produced no clips: 300 frames with no listed heart rate" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_memory_is_flat_at_ten_times_the_recordings(tmp_path, monkeypatch):
    peaks = []
    for count in (4, 40):
        path = planted_dataset(tmp_path / f"{count}.h5", [70] * count, size=16)
        for name in ("_RECORDINGS", "_SMALL_FRAMES"):
            size_of = getattr(clip_reader, name)._size_of
            monkeypatch.setattr(clip_reader, name, BoundedCache(200_000, size_of))
        tracemalloc.start()
        with clip_batches(path, 16, spec=ModelSpec(150, 8, 8)) as batches:
            assert all(batch["weight"].all() for batch in itertools.islice(batches, 12))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


def test_refusals(dataset, tmp_path):
    tape = tmp_path / "t.h5"
    write_tape([dataset], SPEC, tape)
    assert is_tape(tape) and not is_tape(dataset)
    for message, arguments in {
        "remove --split": (Part(tape, "train"), SPEC),
        "selected when it was made": (tape, SPEC, TapeConfig(where=("subject=s1",))),
        "made with labels=clip, not beat": (tape, SPEC, TapeConfig(labels="beat")),
        "but the model takes": (tape, ModelSpec(60, 4, 4, fps=25)),
        "pass spec=": (dataset,),
        "needs 30.0 s of consecutive frames": (dataset, ModelSpec(900, 4, 4)),
        "lists no heart rates": (dataset, SPEC, TapeConfig(listed_rate=True)),
        "is a URL": (Part("gs://bucket/d.h5"), SPEC),
    }.items():
        with pytest.raises(InputError, match=message):
            open_clips(*arguments)
    for message, settings in {
        "one of clip, beat, video": {"labels": "beats"},
        "one of area, cubic": {"resize": "linear"},
        "is for --unlabelled": {"speed_range": (1, 2)},
        "LOW HIGH": {"unlabelled": True, "speed_range": (2, 1)},
        "use --speed-range": {"unlabelled": True, "expand_bpm": (50, 60)},
        "needs labels": {"unlabelled": True, "labels": "beat"},
    }.items():
        with pytest.raises(InputError, match=message):
            TapeConfig(**settings)
    clips = open_clips(shutil.copy(dataset, tmp_path / "copy.h5"), SPEC)
    os.utime(clips.path, (0, 0))
    with pytest.raises(InputError, match="changed while it was being read"):
        take(clips)


@pytest.mark.slow
def test_opening_clips_imports_neither_grain_nor_jax(dataset):
    code = f"""import sys, rppg_jax, rppg_jax.data as data
data.open_clips({str(dataset)!r}, rppg_jax.ModelSpec(60, 4, 4), data.TapeConfig(resize="cubic"))
assert not {{"grain", "jax", "cv2"}} & sys.modules.keys()
assert all(hasattr(data, name) and name in dir(data) for name in data.__all__)"""
    subprocess.run([sys.executable, "-c", code], check=True)
