import contextlib
import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from rppg_jax.data import TapeConfig, open_dataset, open_tape, write_tape
from rppg_jax.data.clips import Cutting
from rppg_jax.data.resumable import JournaledFile
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.locks import exclusive
from tests.support.datasets import planted, write_recordings

SPEC = ModelSpec(60, 4, 4)

# Killed just before the n-th write of each run, with n growing, until a run gets through.
KILLED = """
import itertools, os, signal, sys
from rppg_jax.data import write_tape
from rppg_jax.data.resumable import JournaledFile
from rppg_jax.models.spec import ModelSpec

put, writes = JournaledFile._put, itertools.count()
def put_or_die(*arguments):
    if next(writes) == last:
        os.kill(os.getpid(), signal.SIGKILL)
    put(*arguments)
JournaledFile._put = put_or_die
for kills, last in enumerate(itertools.count(0, 7)):
    if not os.fork():
        write_tape(sys.argv[1], ModelSpec(60, 4, 4), sys.argv[2])
        os._exit(0)
    if os.wait()[1] != signal.SIGKILL:
        break
print(kills)
"""


@pytest.fixture
def dataset(tmp_path):
    made = {f"s{n}": planted(60 + n, seconds=1 if n == 1 else 6, seed=n) for n in range(6)}
    return write_recordings(tmp_path / "d.h5", made)


@contextlib.contextmanager
def interrupted(monkeypatch, owner, name, after):
    work, calls = getattr(owner, name), itertools.count()

    def work_or_stop(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return work(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, work_or_stop)
        yield


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs fork and SIGKILL")
def test_a_tape_killed_at_any_write_ends_as_the_same_bytes(dataset, tmp_path):
    write_tape([dataset], SPEC, tmp_path / "whole.h5")
    command = [sys.executable, "-W", "ignore", "-c", KILLED, dataset, tmp_path / "t.h5"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert int(done.stdout) > 8 and "resuming after 4 of 6 recordings" in done.stderr
    assert (tmp_path / "t.h5").read_bytes() == (tmp_path / "whole.h5").read_bytes()
    assert sorted(each.name for each in tmp_path.iterdir()) == ["d.h5", "t.h5", "whole.h5"]


def test_finished_recordings_are_not_cut_again(dataset, tmp_path, monkeypatch, capsys):
    with interrupted(monkeypatch, Cutting, "plans", after=4):
        write_tape([dataset], SPEC, tmp_path / "t.h5")
    assert not (tmp_path / "t.h5").exists()
    plans, cut = Cutting.plans, []
    monkeypatch.setattr(Cutting, "plans", lambda self: cut.append(self) or plans(self))
    write_tape([dataset], SPEC, tmp_path / "t.h5")
    assert len(cut) == 2 and len(open_tape(tmp_path / "t.h5")) == 30
    assert "d.h5:s1: produced no clips" in capsys.readouterr().err


@pytest.mark.parametrize("change", ["config", "spec", "data", "journal"])
def test_other_work_is_not_taken_up(dataset, tmp_path, monkeypatch, capsys, change):
    with interrupted(monkeypatch, Cutting, "plans", after=3):
        write_tape([dataset], SPEC, tmp_path / "t.h5")
    if change == "data":
        write_recordings(dataset, {"a": planted(), "b": planted(80)}, overwrite=True)
    if change == "journal":
        (tmp_path / ".t.h5.partial/journal.json").write_text("[")
    spec = ModelSpec(60, 2, 2) if change == "spec" else SPEC
    for name in ("t.h5", "whole.h5"):
        write_tape([dataset], spec, tmp_path / name, TapeConfig(seed=int(change == "config")))
    assert (tmp_path / "t.h5").read_bytes() == (tmp_path / "whole.h5").read_bytes()
    assert "starting again" in capsys.readouterr().err


def test_a_second_writer_is_refused_and_removes_nothing(dataset, tmp_path, monkeypatch):
    with interrupted(monkeypatch, Cutting, "plans", after=3):
        write_tape([dataset], SPEC, tmp_path / "t.h5")
    folder = tmp_path / ".t.h5.partial"
    with exclusive(folder / "lock", OSError()), pytest.raises(InputError, match="another run"):
        write_tape([dataset], SPEC, tmp_path / "t.h5")
    assert (folder / "journal.json").exists()


@pytest.mark.slow
def test_simulate_resumes_to_the_same_bytes(tmp_path, monkeypatch, capsys):
    from rppg_jax.simulation import dataset as simulated_dataset

    config = simulated_dataset.SimulationConfig(subjects=3, seconds=1, size=18)
    with interrupted(monkeypatch, simulated_dataset, "_attributes", after=2):
        simulated_dataset.write_simulated_dataset(tmp_path / "d.h5", config)
    for name in ("d.h5", "whole.h5"):
        simulated_dataset.write_simulated_dataset(tmp_path / name, config)
    assert "resuming after 2 of 3 subjects" in capsys.readouterr().err
    assert (tmp_path / "d.h5").read_bytes() == (tmp_path / "whole.h5").read_bytes()
    with open_dataset(tmp_path / "d.h5") as dataset:
        assert [each.name for each in dataset.all_recordings] == ["s001", "s002", "s003"]


def test_a_journaled_file_reads_what_was_written_and_keeps_what_was_committed(tmp_path):
    rng, committed = np.random.default_rng(0), b""
    (tmp_path / "file").touch()
    for _ in range(20):
        with (tmp_path / "file").open("r+b", buffering=0) as raw:
            stream = JournaledFile(raw, tmp_path / "journal", "key")
            assert (tmp_path / "file").read_bytes() == committed
            expected = bytearray(committed)
            for _ in range(10):
                data, at = rng.bytes(rng.integers(1, 40)), int(rng.integers(len(expected) + 1))
                stream.seek(at)
                stream.write(data)
                expected[at : at + len(data)] = data
                found = bytearray(stream.seek(0, os.SEEK_END))
                stream.seek(0)
                assert stream.readinto(found) and found == expected
                if rng.random() < 0.1:
                    stream.commit(None)
                    committed = bytes(expected)
    assert committed
