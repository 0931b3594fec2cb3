"""Virtual devices and real processes on loopback give the one-device run."""

import json
import os
import signal
import socket
from contextlib import ExitStack, contextmanager
from unittest import mock

import jax
import pytest

from rppg_jax.training.devices import join_cluster, launched_as_cluster
from rppg_jax.weights.run_folder import read_log

# Sums over devices round differently.
ROUNDING = 1e-4


@contextmanager
def two_processes(job, run, *flags, seeds=(0, 0)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ("--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2)
    with ExitStack() as stack:
        pair = [
            job.start(run, *cluster, "--process-id", n, "--seed", seeds[n], *flags)
            for n in range(2)
        ]
        for process in pair:
            stack.enter_context(process)
            stack.callback(process.kill)
        yield pair


def devices(run):
    return len(json.loads((run / "config.json").read_text())["devices"])


@pytest.mark.slow
def test_a_run_saved_on_two_devices_resumes_on_one(job, unbroken, tmp_path, rppg):
    with job.start(tmp_path, "--checkpoint-every", 1, JAX_NUM_CPU_DEVICES="2") as process:
        job.wait_for_step(process, tmp_path, 15)
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    assert devices(tmp_path) == 2
    assert "steps are done" in rppg(*job.flags(tmp_path)).err
    job.assert_same_weights(tmp_path, unbroken, ROUNDING)


@pytest.mark.slow
def test_two_processes_survive_a_kill_and_a_stop(job, unbroken, tmp_path):
    with two_processes(job, tmp_path, "--checkpoint-every", 1) as (leader, other):
        job.wait_for_step(leader, tmp_path, 6)
        other.kill()
    saved = max(
        int(path.name) for path in (tmp_path / "checkpoints").glob("*") if path.name.isdigit()
    )
    assert (saved >= 5, devices(tmp_path)) == (True, 2)

    with two_processes(job, tmp_path, "--checkpoint-every", 1) as (leader, other):
        job.wait_for_step(leader, tmp_path, saved + 4)
        other.terminate()  # One process is told, and both save the same step.
        said = [process.communicate(timeout=300)[1] for process in (leader, other)]
    assert f"{saved} of {job.steps} steps are done" in said[0]
    stopped_at = read_log(tmp_path)[-1]["step"]
    assert all(f"stopped and saved at step {stopped_at};" in text for text in said)

    with two_processes(job, tmp_path, "--json") as pair:
        printed = [process.communicate(timeout=300)[0] for process in pair]
    assert [process.returncode for process in pair] == [0, 0]
    assert json.loads(printed[0].splitlines()[-1])["step"] == job.steps
    job.assert_same_weights(tmp_path, unbroken, ROUNDING)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, False),
        ({"SLURM_NTASKS": "4"}, False),  # Inside an allocation, but not started by srun.
        ({"SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, True),
        ({"TPU_WORKER_HOSTNAMES": "a"}, False),
        ({"TPU_WORKER_HOSTNAMES": "a,b"}, True),
        ({"TPU_PROCESS_ADDRESSES": "a:8476,b:8476"}, True),
    ],
)
def test_clusters_are_recognised(environment, expected):
    assert launched_as_cluster(environment) == expected


@pytest.fixture
def join_on_tpu_host(monkeypatch):
    """What JAX's own detection makes of a host. Its metadata server, DNS and peers are mocks."""
    from jax._src import cloud_tpu_init, hardware_utils
    from jax._src.clusters import ClusterEnv, cloud_tpu_cluster

    metadata = {"agent-worker-number": "1", "worker-network-endpoints": "w0,w1", "tpu-env": ""}
    monkeypatch.setattr(cloud_tpu_cluster, "get_metadata", lambda key: (metadata[key], 200))
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.0.1")
    monkeypatch.setattr(socket.socket, "connect", pytest.fail)
    monkeypatch.setattr(cloud_tpu_init, "get_tpu_library_path", lambda: "libtpu.so")
    monkeypatch.setattr(cloud_tpu_init, "running_in_cloud_tpu_vm", False)  # To be put back.
    monkeypatch.setattr(cloud_tpu_init, "config", mock.Mock())

    def join(chips, **environment):
        joined = []

        def initialize(*given, local_device_ids, **_):
            detect = ClusterEnv.auto_detect_unset_distributed_params
            joined.extend(detect(*given, local_device_ids, None, 1)[:3])

        monkeypatch.setattr(jax.distributed, "initialize", initialize)
        monkeypatch.setattr(
            hardware_utils, "num_available_tpu_chips_and_device_id", lambda: (chips, None)
        )
        with mock.patch.dict(os.environ, environment, clear=True):
            cloud_tpu_init.cloud_tpu_init()  # As `import jax` does.
            is_tpu = cloud_tpu_init.running_in_cloud_tpu_vm
            monkeypatch.setattr(cloud_tpu_cluster, "running_in_cloud_tpu_vm", is_tpu)
            join_cluster()
        return joined

    jax.devices()  # The CPU's backend starts now, and not under the mocks.
    return join


def test_a_pod_outside_gke_is_joined_without_a_flag(join_on_tpu_host):
    assert join_on_tpu_host(0) == []
    assert join_on_tpu_host(4) == ["w0:8482", 2, 1]
    assert join_on_tpu_host(4, JAX_PLATFORMS="cpu") == []
    assert join_on_tpu_host(4, TPU_PROCESS_BOUNDS="1,1,1") == []
    assert join_on_tpu_host(4, TPU_SKIP_MDS_QUERY="1") == []


def test_a_task_says_what_it_waits_for_before_it_waits(monkeypatch, capsys):
    said = []
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setattr(
        "jax.distributed.initialize", lambda *_, **__: said.append(capsys.readouterr().err)
    )
    join_cluster()
    assert "300 s for all 4 processes" in said[0] and "--alone" in said[0]


@pytest.mark.slow
def test_a_sweep_is_refused_as_one_job_and_runs_alone(job, tmp_path, rppg, monkeypatch):
    with two_processes(job, tmp_path / "run", seeds=(0, 1)) as pair:
        said = [process.communicate(timeout=300)[1] for process in pair]
    assert [process.returncode for process in pair] == [2, 2]
    assert all("give each --alone" in text for text in said)
    assert not (tmp_path / "run").exists()
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setattr("jax.distributed.initialize", pytest.fail)
    assert rppg(*job.flags(tmp_path / "run", "--alone")).code == 0


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ("GPUS=0,1,2,3 RANK=0 TASKS=1(x2)", [0, 1, 2, 3]),
        ("GPUS=0,1,2,3 RANK=2 TASKS=4(x2)", [2]),
        ("GPUS=4,5,6,7 RANK=1 TASKS=2", [2, 3]),
        ("GPUS=0,1 RANK=0 SLURM_NODEID=2 TASKS=2(x2),1", [0, 1]),
        ("GPUS=0,1 RANK=0 SLURM_NNODES=2 SLURM_NTASKS=2", [0, 1]),
        # --gpus-per-task, with and without a binding.
        ("GPUS=0 RANK=3 TASKS=4", [0]),
        ("GPUS=2,3 RANK=1 TASKS=2 SLURM_GPUS_ON_NODE=4", [0, 1]),
        ("GPUS=0,1 RANK=1 TASKS=2 SLURM_GPUS_PER_TASK=a100:2", [0, 1]),
        ("GPUS=0,1 RANK=1 TASKS=2 SLURM_TRES_PER_TASK=cpu=8,gres/gpu=2", [0, 1]),
        ("GPUS=0,1 RANK=1 TASKS=2 SLURM_GPUS_PER_TASK=1", [1]),
        (
            "GPUS=0,1,2,3 OMPI_COMM_WORLD_LOCAL_RANK=1 OMPI_COMM_WORLD_LOCAL_SIZE=2",
            [2, 3],
        ),
        ("GPUS=NoDevFiles RANK=0", None),
        ("GPUS=0,1 RANK=0 JAX_LOCAL_DEVICE_IDS=1", None),
        ("GPUS=0,1", None),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(environment, expected):
    long = {
        "GPUS": "CUDA_VISIBLE_DEVICES",
        "TASKS": "SLURM_STEP_TASKS_PER_NODE",
        "RANK": "SLURM_LOCALID",
    }
    pairs = (each.split("=", 1) for each in environment.split())
    variables = {long.get(name, name): value for name, value in pairs}
    with (
        mock.patch.dict(os.environ, variables | {"JAX_ENABLE_COMPILATION_CACHE": "1"}, clear=True),
        mock.patch("jax.distributed.initialize") as initialize,
    ):
        join_cluster(detect=True)
    assert initialize.call_args.kwargs["local_device_ids"] == expected
