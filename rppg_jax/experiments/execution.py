"""Run jobs in this process, or side by side through submitit. One's failure ends no other."""

import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from rppg_jax.experiments.jobs import Failures, Job, cause_of
from rppg_jax.utils.console import notice
from rppg_jax.utils.user_code import MODULE_PREFIX

POLL_S = 0.2
# A refused job is submitted again when another ends, or after this long.
RETRY_S = 600
# submitit's local executor would end a job after two minutes.
LOCAL_TIMEOUT_MIN = 365 * 24 * 60


def share_gpu_memory() -> None:
    """Stop JAX from reserving 75% of a GPU that jobs need. Call it before any computation."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def execute(work: Sequence[Job], logs: Path, jobs: int, executor: Any) -> Failures:
    """Do all the work, and return the cause for each result file that could not be made."""
    failures: Failures = {}
    parallel = work and (jobs or executor is not None)
    ended = _submitted(work, logs, jobs, executor) if parallel else ((job, job()) for job in work)
    for number, (job, failed) in enumerate(ended, 1):
        outcome = f"failed: {next(iter(failed.values()))}" if failed else "done"
        notice(f"[{number}/{len(work)}] {job.label}: {outcome}")
        failures |= failed
    return failures


@dataclass(frozen=True)
class _Parcel:
    """A job for another process. It stays pickled until that can import what this one can."""

    job: bytes
    import_path: tuple[str, ...]
    environment: Mapping[str, str]

    def __call__(self) -> Failures:
        os.environ.update(self.environment)
        sys.path[:0] = [folder for folder in self.import_path if folder not in sys.path]
        return pickle.loads(self.job)()

    def checkpoint(self) -> Any:
        """submitit requeues this when time runs out, and the training resumes."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def _submitted(
    work: Sequence[Job], logs: Path, jobs: int, executor: Any
) -> Iterator[tuple[Job, Failures]]:
    import cloudpickle
    import submitit

    # A file named as `my_file.py:my_model` is imported under a name that no other process has.
    for name in [name for name in sys.modules if name.startswith(MODULE_PREFIX)]:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    environments: list[dict[str, str]] = [{}]
    if executor is None:
        executor, environments = submitit.LocalExecutor(logs), _on_each_gpu() or [{}]
        executor.update_parameters(timeout_min=LOCAL_TIMEOUT_MIN)
    import_path = tuple(str(Path(folder).absolute()) for folder in sys.path)
    waiting, free = deque(work), deque(range(jobs or len(work)))
    running: dict[int, tuple[Job, Any]] = {}
    retry_at_s = 0.0
    try:
        while waiting or running:
            while waiting and free and time.monotonic() >= retry_at_s:
                job, slot = waiting.popleft(), free[0]
                environment = environments[slot % len(environments)]
                try:
                    parcel = _Parcel(cloudpickle.dumps(job), import_path, environment)
                except Exception as error:
                    yield job, job.failing(f"cannot be sent to a process: {cause_of(error)}")
                    continue
                try:
                    running[slot] = job, executor.submit(parcel)
                    free.popleft()
                except (RuntimeError, OSError) as error:  # As at a queue's limit.
                    cause = f"was not accepted: {' '.join(str(error).split())}"
                    if running:
                        notice(f"{job.label} {cause}; it waits for another run to end")
                        waiting.appendleft(job)
                        retry_at_s = time.monotonic() + RETRY_S
                    else:
                        yield job, job.failing(cause)
            for slot in [slot for slot, (_, handle) in running.items() if handle.done()]:
                job, handle = running.pop(slot)
                free.append(slot)
                retry_at_s = 0.0
                yield job, _outcome(job, handle)
            time.sleep(POLL_S)
    finally:
        for _, handle in running.values():
            handle.cancel(check=False)


def _outcome(job: Job, handle: Any) -> Failures:
    try:
        failed = handle.result()
    except Exception:  # It was killed, or could not start.
        failed = job.failing("its process ended early")
    return {result: f"{cause} (log: {handle.paths.stderr})" for result, cause in failed.items()}


def _on_each_gpu() -> list[dict[str, str]]:
    """The local executor hides every GPU. Each job gets one, which others may share."""
    count = len(jax.local_devices()) if jax.default_backend() == "gpu" else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",")[:count] if visible else [str(number) for number in range(count)]
    return [{"CUDA_VISIBLE_DEVICES": gpu, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"} for gpu in gpus]
