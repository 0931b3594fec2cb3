import re
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from filelock import FileLock

from data_tools.prepare import Settings, parts
from data_tools.prepare import prepare as prepare_dataset
from rppg_jax.data.dataset import DatasetWriter, open_dataset
from rppg_jax.data.result import read_results
from rppg_jax.data.tape import TapeConfig, write_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import assert_aligned, clock
from tests.support.videos import FaceScene, write_video

PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "own-dataset.md"

# RLAP's reader, but a recording's folder may hold a file that says how it is to go wrong.
TROUBLED_READER = """
import dataclasses, os, signal, sys, time
from data_tools.readers import rlap

def read(entry):
    print("chatter")
    assert "jax" not in sys.modules
    if (entry.path / "die").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (entry.path / "stall").exists():
        (entry.path / "stall").write_text(str(os.getpid()))
        time.sleep(60)
    return rlap.read(entry)

reader = dataclasses.replace(rlap.READER, read=read)
"""
WITHOUT_JAX = """
import sys
from rppg_jax.cli.main import main
code = main(sys.argv[1:])
sys.exit(99 if "jax" in sys.modules else code)
"""


@pytest.fixture
def three(root):
    return [mini.rlap(root, f"p00{number}/R1") for number in (1, 2, 3)]


def start(root, workers):
    (root.parent / "troubled.py").write_text(TROUBLED_READER)
    layout, out = f"{root.parent}/troubled.py:reader", root.parent / "out.h5"
    flags = ["prepare", layout, root, "--out", out, *mini.QUICK, "--workers", workers, "--json"]
    command = [sys.executable, "-c", WITHOUT_JAX, *map(str, flags)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_stock_h5py_reads_the_frames_unchanged(root, prepare):
    video = np.random.default_rng(0).integers(0, 256, (90, 16, 16, 3), np.uint8)
    mini.rlap(root, video=video)
    for flags in ((), ("--compress",)):
        with h5py.File(prepare("rlap", "--size", 16, *flags).out) as file:
            np.testing.assert_array_equal(file["p001%2FR1/video"], video)
            assert file["p001%2FR1/video"].compression == ("gzip" if flags else None)
    assert sorted(path.name for path in root.parent.iterdir()) == [root.name, "out.h5"]


def test_a_damaged_video_is_named_and_mending_it_redoes_no_other(root, three, prepare):
    (three[1] / "video_ZIP_RAW_BGRA.avi").write_bytes(b"RIFF" + bytes(999))
    done = prepare("rlap", code=1)
    assert "p002/R1: skipped: p002/R1/video_ZIP_RAW_BGRA.avi: is not a video" in done.err
    with open_dataset(done.out) as dataset:
        assert dataset.skipped == done.skipped and list(done.skipped) == ["p002/R1"]
    mini.rlap(root, "p002/R1")
    repaired = prepare("rlap")
    assert (repaired.recordings, repaired.reused) == (3, 2)
    for name, stored in repaired.stored.items():
        assert_aligned(stored)
        assert done.stored.get(name, stored).attributes == stored.attributes


def test_what_changed_is_not_reused(root, three, prepare):
    prepare("rlap")
    mini.write_rows(three[0] / "BVP.csv", "timestamp,bvp", mini.UNIX_S + clock(), clock())
    write_video(three[1] / "video_ZIP_RAW_BGRA.avi", mini.frames(clock()) * 0, codec="ffv1")
    done = prepare("rlap")
    assert done.reused == 1
    np.testing.assert_allclose(done.stored["p001/R1"].bvp, clock(), atol=1e-5)
    assert not done.stored["p002/R1"].video.any()
    assert prepare("rlap", "--size", 4).reused == 0


@pytest.mark.slow
def test_a_worker_that_dies_is_named_and_the_others_go_on(root, three):
    (three[0] / "die").touch()
    process = start(root, workers=2)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 1, err
    assert "p001/R1: skipped: its worker died (Killed" in err and "chatter" not in out
    stored = mini.load(root.parent / "out.h5")
    assert list(stored) == ["p002/R1", "p003/R1"]
    for each in stored.values():
        assert_aligned(each)


@pytest.mark.slow
def test_a_killed_run_takes_its_worker_along_and_resumes(root, three, prepare):
    (stall := three[2] / "stall").touch()
    process = start(root, workers=1)
    try:
        while process.poll() is None and not stall.read_text():
            time.sleep(0.05)
    finally:
        process.send_signal(signal.SIGKILL)
    process.communicate(timeout=30)  # The pipes close only once the worker has ended too.
    assert stall.read_text() and not (root.parent / "out.h5").exists()
    done = prepare("rlap")
    assert (done.recordings, done.reused) == (3, 2)
    assert not (root.parent / "out.h5.parts").exists()


@pytest.fixture
def parts_at_each_copy(monkeypatch, tmp_path):
    """How many parts there are at each step of a merge. `errors` are raised by step."""
    seen, copy = SimpleNamespace(counts=[], errors={}), DatasetWriter.copy

    def watched(*arguments, **options):
        seen.counts.append(len(list(tmp_path.glob("out.h5.parts/[0-9a-f]*.h5"))))
        if error := seen.errors.get(len(seen.counts)):
            raise error
        copy(*arguments, **options)

    monkeypatch.setattr(DatasetWriter, "copy", watched)
    return seen


def test_an_interrupted_merge_loses_nothing(root, three, parts_at_each_copy, prepare, rppg):
    parts_at_each_copy.errors[3] = KeyboardInterrupt()
    assert rppg("prepare", "rlap", root, "--out", root.parent / "out.h5", *mini.QUICK).code == 130
    part = next(root.parent.glob("out.h5.parts/*.h5"))
    part.write_bytes(part.read_bytes()[:999])
    assert prepare("rlap").reused == 2


def test_a_tight_disk_needs_no_room_for_a_second_copy(
    three, parts_at_each_copy, prepare, monkeypatch
):
    monkeypatch.setattr(parts.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert prepare("rlap").recordings == 3
    assert parts_at_each_copy.counts == [3, 2, 1]


def test_nor_does_a_quota(three, parts_at_each_copy, prepare):
    parts_at_each_copy.errors[2] = OSError("Can't write data (errno = 122)")
    assert prepare("rlap").recordings == 3
    assert parts_at_each_copy.counts == [3, 3, 3, 2, 1]


def test_a_full_disk_stops_the_run_and_blames_no_recording(three, prepare, monkeypatch):
    def fail(*_, **__):
        raise OSError("Can't write data (errno = 28)")

    monkeypatch.setattr(h5py.Dataset, "resize", fail)
    [line] = prepare("rlap", code=2).err.splitlines()
    assert "No space left" in line


def test_refusals_lose_nothing(root, rppg, prepare):
    table = mini.manifest(root)
    out = prepare("manifest").out
    before = out.read_bytes()
    assert "already exists" in rppg("prepare", "manifest", root, "--out", out).err
    for source in (table, root / "a.avi", root / "a.csv"):
        assert "is also an input" in prepare("manifest", at=table, out=source, code=2).err
    for flags in (
        ("--size", 0),
        ("--workers", -1),
        ("--video", "H264"),
        ("--detector", "mediapipe"),
    ):
        assert len(prepare("manifest", *flags, code=2).err.splitlines()) == 1
    with FileLock(f"{out}.parts/lock"):
        assert "another `rppg prepare`" in prepare("manifest", code=2).err
    (root / "a.avi").unlink()
    assert "is unchanged" in prepare("manifest", code=2).err
    assert out.read_bytes() == before


def test_faceless_recordings_are_skipped_and_faceless_frames_unused(root, tmp_path, prepare, rppg):
    times_s = clock(12, 10)
    leaves = FaceScene(times_s=times_s, size=(96, 96), no_face=[(4, 7)])
    mini.rlap(root, "p001/R1", times_s, video=leaves.frames())
    mini.rlap(root, "p002/R1", clock(2, 10), video=mini.frames(clock(2, 10), (96, 96)))
    done = prepare("rlap", "--detector", "haar", code=1)
    assert "no face was found" in done.skipped["p002/R1"]
    has_face, away = done.stored["p001/R1"].has_face, (times_s >= 4) & (times_s < 7)
    assert not has_face[away].any() and has_face[~away].mean() > 0.9

    write_tape(
        [done.out], ModelSpec(60, 8, 8), tmp_path / "t.h5", TapeConfig(stride_s=0.5, expand=0)
    )
    with h5py.File(tmp_path / "t.h5") as tape:
        starts_s = tape["start_s"][:]
    assert ((starts_s + 59 / 30 < 4) | (starts_s >= 7)).all() and starts_s.max() >= 7
    assert rppg("evaluate", "green", done.out, "--out", tmp_path / "r.h5").code == 0
    [result] = read_results(tmp_path / "r.h5")
    assert np.isnan(result.predict[away]).all() and np.isfinite(result.predict).any()


def test_memory_does_not_grow_with_length_or_count(tmp_path):
    def peak_mb(name, count, seconds):
        for number in range(count):
            mini.rlap(tmp_path / name, f"p{number}/R1", clock(seconds))
        tracemalloc.start()
        try:
            settings = Settings(64, "none")
            prepare_dataset("rlap", tmp_path / name, tmp_path / f"{name}.h5", settings, workers=0)
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()

    base = peak_mb("base", 1, 2.2)  # Holding the crops of either other case would add 8 MB.
    assert peak_mb("long", 1, 22) < base + 1.5 and peak_mb("many", 10, 2.2) < base + 1.5


def test_the_reader_on_the_page(root, tmp_path, prepare):
    [code] = re.findall(r"```python\n(# my_reader.py\n.*?)```", PAGE.read_text(), re.DOTALL)
    (tmp_path / "my_reader.py").write_text(code)
    for name in ("ann_rest", "bo_rest"):
        write_video(root / f"{name}.mp4", mini.frames(clock()))
    np.save(root / "ann_rest.npy", mini.pulse(clock(3.1, 125)))
    done = prepare(f"{tmp_path}/my_reader.py:my_reader", code=1)
    assert_aligned(stored := done.stored["ann_rest"])
    assert (stored.attributes["subject"], stored.attributes["task"]) == ("ann", "rest")
    assert re.search(r"my_reader.py: line \d+: FileNotFoundError", done.skipped["bo_rest"])
    with open_dataset(done.out) as dataset:
        assert dataset.cohort == "my_reader.py:my_reader"


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        ("print", "is not a reader"),
        ("Reader(lambda root: 1 / 0, print)", "line 2: ZeroDivisionError"),
        ("Reader(lambda root: [root], print)", "must return a named"),
        ("Reader(lambda root: [Entry('a', 'b', root, {'c': lambda: 0})], print)", "plain values"),
    ],
)
def test_a_faulty_reader_gets_one_line(definition, cause, root):
    (root / "mine.py").write_text(f"from data_tools.reader import *\nmine = {definition}\n")
    with pytest.raises(InputError, match=cause):
        prepare_dataset(f"{root}/mine.py:mine", root, root / "out.h5")
