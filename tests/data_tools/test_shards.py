import errno
import subprocess
import sys

import pytest

from data_tools import Settings, prepare_dataset
from data_tools.prepare.job import Job
from rppg_jax import InputError
from tests.data_tools import miniatures as mini

SETTINGS = Settings(8, "none")


@pytest.fixture
def run(root, tmp_path):
    """On five subjects, of whom one cannot be read."""
    for number in (1, 3, 4, 5, 8):
        mini.ubfc_rppg(root, f"subject{number}")
    (root / "subject4/vid.avi").write_bytes(b"RIFF")

    def run(out="out.h5", settings=SETTINGS, **options):
        return prepare_dataset("ubfc-rppg", root, tmp_path / out, settings, workers=0, **options)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("locks", [True, False])
@pytest.mark.parametrize(
    "shards", [["2/2", "1/2"], ["0/3", "1/3", "2/3"], [(n, 7) for n in range(7)]]
)
def test_shards_merge_into_the_bytes_of_one_run(shards, locks, run, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    whole = run("whole.h5")
    if not locks:
        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    done = [run(shard=shard) for shard in shards]
    assert sum(each.recordings for each in done) == 4 and not any(each.reused for each in done)
    merged = run()
    assert (merged.reused, merged.skipped) == (4, whole.skipped)
    assert (tmp_path / "out.h5").read_bytes() == (tmp_path / "whole.h5").read_bytes()
    assert not (tmp_path / "out.h5.parts").exists()


@pytest.mark.slow
def test_shards_run_side_by_side(run, root, tmp_path, prepare):
    command = [sys.executable, "-m", "rppg_jax", "prepare", "ubfc-rppg", root, *mini.QUICK]
    command = [*map(str, command), "--out", str(tmp_path / "out.h5"), "--shard"]
    tasks = [subprocess.Popen([*command, shard]) for shard in ("1/2", "2/2")]
    assert [task.wait(120) for task in tasks] == [1, 0]
    assert prepare("ubfc-rppg", code=1).reused == 4


def test_a_merge_waits_for_every_shard_and_discards_none(run, monkeypatch):
    run(shard="2/3")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "_prepare", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt()))
        run(shard="3/3")
    with pytest.raises(InputError, match=r"shard\(s\) 1, 3 of 3 have not finished"):
        run()
    with pytest.raises(InputError, match="made with size_px 8, not 16"):
        run(settings=Settings(16, "none"))
    assert run(shard="1/1").reused == 2  # The array may be started again at another size.
    assert run().reused == 4


@pytest.mark.parametrize("shard", ["3/2", "1/0", "-1/2", "1", "a/b", "1/2/3", "/8"])
def test_a_mistyped_shard(shard, run, tmp_path):
    with pytest.raises(InputError, match="give I/N"):
        run(shard=shard)
    assert not (tmp_path / "out.h5.parts").exists()
