"""submitit's own Slurm executor, against stand-ins for Slurm's commands."""

import os
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options
from submitit.core.job_environment import SignalHandler
from submitit.core.utils import DelayedSubmission, UncompletedJobError, cloudpickle_dump

from experiments.runner import Setup
from experiments.runner.setup import slurm_minutes
from rppg_jax import InputError
from rppg_jax.experiments import Variant, execution, run, running
from rppg_jax.experiments.jobs import Job
from rppg_jax.training.preemption import Action, Preemption

# It takes as many jobs as the file `limit` says, counting those without a result.
SBATCH = """
import sys
from pathlib import Path

here = Path(__file__).parent
jobs, ended = [*here.glob("job*")], [*here.parent.glob("logs/*_result.pkl")]
if len(jobs) - len(ended) >= int((here / "limit").read_text()):
    sys.exit("sbatch: error: QOSMaxSubmitJobPerUserLimit")
(here / f"job{len(jobs) + 1}").write_text(Path(sys.argv[1]).read_text())
print(f"Submitted batch job {len(jobs) + 1}")
"""


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """The folder of the commands, where `sbatch` keeps each script that it took."""
    (folder := tmp_path / "bin").mkdir()
    commands = {"sbatch": SBATCH, "srun": "", "sacct": "", "scancel": "open(__file__ + 'led', 'w')"}
    for name, code in commands.items():
        (folder / name).write_text(f"#!{sys.executable} -S\n{code}")
        (folder / name).chmod(0o755)
    (folder / "limit").write_text("2")
    monkeypatch.setenv("PATH", str(folder))
    return folder


def jobs_of(count):
    return [Job(f"run {n}", "pos", {}, tests={Path(f"{n}.h5"): ()}) for n in range(count)]


def test_a_refused_job_waits_and_cancels_no_other(slurm, tmp_path, monkeypatch, capsys):
    def end_all_in_the_queue(_seconds):
        for script in slurm.glob("job*"):
            cloudpickle_dump(("success", {}), tmp_path / f"logs/{script.name[3:]}_0_result.pkl")

    monkeypatch.setattr(execution, "time", mock.Mock(sleep=end_all_in_the_queue, monotonic=int))
    executor = Setup(out=tmp_path, slurm=("partition=gpu",)).executor()
    assert execution.execute(jobs_of(5), tmp_path / "logs", 0, executor) == {}
    assert len([*slurm.glob("job*")]) == 5 and not (slurm / "scancelled").exists()
    assert "run 2 was not accepted: sbatch: error: QOSMaxSubmit" in capsys.readouterr().err


def test_a_queue_that_takes_nothing_fails_each_run_with_its_reason(slurm, tmp_path):
    (slurm / "limit").write_text("0")
    executor = Setup(out=tmp_path, slurm=("partition=gpu",)).executor()
    failures = execution.execute(jobs_of(2), tmp_path / "logs", 0, executor)
    assert ["QOSMaxSubmit" in cause for cause in failures.values()] == [True, True]


def test_a_time_in_hours_is_requeued_as_often_as_asked(slurm, tmp_path):
    executor = Setup(out=tmp_path, slurm=("time=12:00:00", "max_num_timeout=5")).executor()
    paths = executor.submit(execution._Parcel(b"", (), {})).paths
    assert "#SBATCH --time=720\n" in (slurm / "job1").read_text()
    environment = mock.Mock(global_rank=0)
    for ending in [SystemExit] * 5 + [UncompletedJobError]:
        handler = SignalHandler(environment, paths, DelayedSubmission.load(paths.submitted_pickle))
        handler._start_time -= 12 * 3600
        with pytest.raises(ending):
            handler.checkpoint_and_try_requeue(12)
    assert environment._requeue.call_count == 5


def test_under_submitit_sigterm_saves_and_leaves_the_job_to_be_requeued():
    theirs, preemption = SignalHandler(mock.Mock(), mock.Mock(), mock.Mock()), Preemption(600)
    theirs._logger = mock.Mock()
    before = signal.signal(signal.SIGTERM, theirs.bypass)
    try:
        with preemption.listening():
            signal.raise_signal(signal.SIGTERM)
            assert [preemption.take(), preemption.take()] == [Action.SAVE, Action.NONE]
        assert signal.getsignal(signal.SIGTERM) == theirs.bypass
    finally:
        signal.signal(signal.SIGTERM, before)
    theirs._logger.warning.assert_called_once_with("Bypassing signal SIGTERM")


def test_each_of_sbatchs_forms_of_time_is_read():
    forms = {"90": 90, "90:01": 91, "1:30:00": 90, "2-3": 3060, "0-1:30": 90, "1-0:1:30": 1442}
    assert {text: slurm_minutes(text) for text in forms} == forms
    with pytest.raises(InputError, match="not '12h'"):
        slurm_minutes("12h")


def test_the_parent_of_local_jobs_reserves_no_gpu_memory(tmp_path, monkeypatch):
    def first_use_of_jax(*_):
        raise LookupError(generate_pjrt_gpu_plugin_options().get("preallocate", True))

    monkeypatch.setattr(running, "schedule", first_use_of_jax)
    for jobs, reserves in ((0, "True"), (2, "False")):
        with mock.patch.dict(os.environ, clear=True), pytest.raises(LookupError, match=reserves):
            run([Variant("a", "pos")], tmp_path, jobs=jobs)
