"""Which GPUs a task of srun or mpirun should take.

JAX takes the one GPU whose number is the task's rank on its node. That leaves a lone task's other
GPUs idle, and names a GPU that a task with its own binding cannot see.
"""

import re
from collections.abc import Mapping
from pathlib import Path

Environment = Mapping[str, str]

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def _visible_count(environment: Environment) -> int:
    for name in _VISIBLE:
        if (listed := environment.get(name)) is not None:
            return 0 if listed in ("", "-1", "NoDevFiles") else len(listed.split(","))
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    return on_node or len(list(Path("/dev").glob("nvidia[0-9]*")))


def _tasks_on_node(environment: Environment) -> int | None:
    """Slurm lists them for all nodes, as in `4(x2),1`."""
    listed = environment.get("SLURM_STEP_TASKS_PER_NODE", environment.get("SLURM_TASKS_PER_NODE"))
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed or "")
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(environment.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    nodes = environment.get("SLURM_STEP_NUM_NODES", environment.get("SLURM_NNODES"))
    tasks = environment.get("SLURM_STEP_NUM_TASKS", environment.get("SLURM_NTASKS"))
    return -(-int(tasks) // int(nodes)) if tasks and nodes else None


def _sees_only_its_own(environment: Environment, visible: int) -> bool:
    asked = re.search(r"(\d+)$", environment.get("SLURM_GPUS_PER_TASK", "")) or re.search(
        r"gpu(?::[^:=,]+)?[:=](\d+)(?:,|$)", environment.get("SLURM_TRES_PER_TASK", "")
    )
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", visible))
    return visible < on_node or bool(asked and visible <= int(asked[1]))


def task_gpus(environment: Environment) -> list[int] | None:
    """Its share of the GPUs that it can see, by their place among those; None leaves it to JAX."""
    if "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if "OMPI_COMM_WORLD_LOCAL_RANK" in environment:
        rank = int(environment["OMPI_COMM_WORLD_LOCAL_RANK"])
        tasks = int(environment.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)) or None
    elif "SLURM_LOCALID" in environment:
        rank, tasks = int(environment["SLURM_LOCALID"]), _tasks_on_node(environment)
    else:
        return None
    if not (visible := _visible_count(environment)):
        return None
    if _sees_only_its_own(environment, visible):
        return list(range(visible))
    if tasks is None or visible < tasks:
        return [rank % visible]
    share = visible // tasks
    return list(range(rank * share, (rank + 1) * share))
