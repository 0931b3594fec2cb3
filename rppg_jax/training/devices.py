"""Data parallelism: the state is on every device, and each holds its share of a batch."""

import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rppg_jax.training.gpus import task_gpus
from rppg_jax.training.sharded_fft import with_sharded_ffts
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

Tree = TypeVar("Tree")

JOIN_TIMEOUT_S = 300


def launched_as_cluster(environment: Mapping[str, str]) -> bool:
    """Whether srun, mpirun or a TPU pod may have started this process as one of several."""
    return _tasks(environment) > 1 or _may_be_in_pod(environment)


def _tasks(environment: Mapping[str, str]) -> int:
    names = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
    return max(int(environment.get(name) or 1) for name in names)


def _may_be_in_pod(environment: Mapping[str, str]) -> bool:
    """GKE lists a pod's hosts. Elsewhere only the metadata server knows, which JAX will ask."""
    if hosts := environment.get("TPU_PROCESS_ADDRESSES", environment.get("TPU_WORKER_HOSTNAMES")):
        return "," in hosts
    if "TPU_PROCESS_ADDRESSES_PATH" in environment:
        return True
    return (
        "TPU_ML_PLATFORM" in environment  # Importing JAX sets it on a host with TPUs.
        and "TPU_SKIP_MDS_QUERY" not in environment
        and environment.get("TPU_PROCESS_BOUNDS") != "1,1,1"
        and "tpu" in (environment.get("JAX_PLATFORMS") or "tpu")
    )


def join_cluster(
    detect: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Initialise distributed training, if the job has several processes.

    Call it before any other use of JAX.

    Args:
        detect: Let JAX detect the cluster. Not needed under srun or mpirun, or on TPU pods.
        coordinator: The HOST:PORT of process 0, to set up the cluster manually.
        processes: With `coordinator`, the total number of processes (world size).
        process_id: With `coordinator`, the rank of this process, from 0.
    """
    named = [value is not None for value in (coordinator, processes, process_id)]
    if any(named) and not all(named):
        raise InputError("--coordinator", "requires --processes and --process-id")
    if any(named) or detect or launched_as_cluster(os.environ):
        count = processes or _tasks(os.environ)
        peers = f"all {count} processes" if count > 1 else "any other processes"
        notice(
            f"waiting up to {JOIN_TIMEOUT_S} s for {peers} of this job to run the same command; "
            "to train in this one only, as in a shell from `srun --pty`, pass --alone"
        )
        # JAX listens on every interface by default; a job on loopback need not.
        local = coordinator if (coordinator or "").startswith(("127.", "localhost:")) else None
        try:
            jax.distributed.initialize(
                coordinator,
                processes,
                process_id,
                local_device_ids=task_gpus(os.environ),
                initialization_timeout=JOIN_TIMEOUT_S,
                coordinator_bind_address=local,
            )
        except ValueError as error:
            hint = "pass --coordinator, --processes and --process-id, or else --alone"
            raise InputError("--distributed", f"{str(error).rstrip('.')}; {hint}") from None
        # Only process 0 writes JAX's cache, and it can hang if the others compile what it loads.
        if "JAX_ENABLE_COMPILATION_CACHE" not in os.environ and jax.process_count() > 1:
            jax.config.update("jax_enable_compilation_cache", False)


def is_leader() -> bool:
    """The one process that writes the log, the config and the weights."""
    return jax.process_index() == 0


def on_all_processes(fact: bool) -> bool:
    """Whether it holds in every process. Each waits here for the others."""
    if jax.process_count() == 1:
        return fact
    return bool(multihost_utils.process_allgather(np.array(fact)).all())


def same_in_all_processes(text: str) -> bool:
    if jax.process_count() == 1:
        return True
    digests = multihost_utils.process_allgather(np.uint32(zlib.crc32(text.encode())))
    return len(np.unique(digests)) == 1


@contextmanager
def failing_together(source: object) -> Iterator[None]:
    """If the block fails in one process, it fails in all, and none is left waiting."""
    try:
        yield
    except Exception:
        on_all_processes(False)
        raise
    if not on_all_processes(True):
        raise InputError(source, "another process of this job could not start; see its message")


@dataclass(frozen=True)
class Layout:
    everywhere: NamedSharding
    by_clip: NamedSharding

    def replicate(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: self._place(self.everywhere, x), tree)

    def shard(self, local_batch: Mapping[str, np.ndarray]) -> dict[str, jax.Array]:
        """This process's rows, as its part of a global batch."""
        if jax.process_count() == 1:  # One call for all arrays costs less than one for each.
            return jax.device_put(dict(local_batch), self.by_clip)
        return {name: self._place(self.by_clip, rows) for name, rows in local_batch.items()}

    def jit(self, step: Callable, donate_argnums: int | tuple[int, ...] = ()) -> Callable:
        """Compile a function of sharded batches, whose results every device gets."""
        step = with_sharded_ffts(step, self.by_clip)
        return jax.jit(step, donate_argnums=donate_argnums, out_shardings=self.everywhere)

    @staticmethod
    def _place(sharding: NamedSharding, local: Any) -> jax.Array:
        if jax.dtypes.issubdtype(local.dtype, jax.dtypes.prng_key):  # As an optimiser may hold.
            bits = Layout._place(sharding, np.asarray(jax.random.key_data(local)))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(local))
        return jax.make_array_from_process_local_data(sharding, np.asarray(local))


def choose_layout(clips_at_once: int) -> Layout:
    """All devices; on one host, as many as divide the batch."""
    devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    count = max(n for n in range(1, len(devices) + 1) if clips_at_once % n == 0)
    if count < len(devices):
        mismatch = (
            f"{clips_at_once} clips per pass cannot be divided evenly among {len(devices)} devices"
        )
        if jax.process_count() > 1:
            raise InputError("--batch-size", f"{mismatch}; choose a multiple")
        notice(f"{mismatch}, so only {count} will be used; change --batch-size to use all")
    mesh = Mesh(np.array(devices[:count]), ("data",))
    return Layout(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("data")))
