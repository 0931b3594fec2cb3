"""Every model's time for inference and for a training step, beside PyTorch's where we have one.

python -m experiments.benchmarks.models
python -m experiments.benchmarks.models --models physnet --torch-python ENVIRONMENT/bin/python
"""

import functools
import json
import os
import platform
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import tyro

import rppg_jax
from experiments.benchmarks.timing import RPPG, Timing, median_s, run_measured, timed
from rppg_jax.cli import progress
from rppg_jax.experiments import markdown_table
from rppg_jax.layers import BATCH_AXIS
from rppg_jax.models import NEURAL, Architecture, Variables, cost_of, create

SIDE = 2048
IN_PYTORCH = ("physformer", "physnet", "factorizephys")
# One of these clips is too little work for two cores.
BATCH_SIZES = {"seq-rppg": 32, "skinmix": 32}
# Of the output's largest value. Above this, the two frameworks did not compute the same model.
SAME_OUTPUT = 1e-3


def processor() -> str:
    """Its name, the cores that this process may use, and its widest vector instructions."""
    info = Path("/proc/cpuinfo")
    text = info.read_text(encoding="utf-8") if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = [flag for flag in ("avx512f", "avx2", "sve", "asimd") if flag in text.split()]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ", ".join([name[1] if name else platform.machine(), f"{cores} cores", *vectors[:1]])


def matmul_flops_per_s() -> float:
    """The better of NumPy's and XLA's."""
    matrix = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    on_device, product = jax.numpy.asarray(matrix), jax.jit(jax.numpy.matmul)
    ways = (lambda: product(on_device, on_device).block_until_ready(), lambda: matrix @ matrix)
    return 2 * SIDE**3 / min(map(median_s, ways))


def inference(model: Architecture, variables: Variables, clips: jax.Array) -> Callable[[], Any]:
    apply = jax.jit(jax.vmap(model.apply, (None, 0), axis_name=BATCH_AXIS))
    return lambda: apply(variables, clips).block_until_ready()


def training(model: Architecture, variables: Variables, clips: jax.Array) -> Callable[[], Any]:
    """Forward, backward and Adam, on the mean square of the output, as in `torch_models.py`."""
    adam, keys = optax.adam(1e-4), jax.random.split(jax.random.key(0), len(clips))

    def loss(params: Variables, clips: jax.Array) -> tuple[jax.Array, Variables]:
        def output(clip: jax.Array, key: jax.Array) -> Any:
            known = {**variables, "params": params}
            return model.module.apply(
                known, clip, train=True, rngs={"dropout": key}, mutable="batch_stats"
            )

        outputs, statistics = jax.vmap(output, axis_name=BATCH_AXIS)(clips, keys)
        return (jax.tree.leaves(outputs)[0] ** 2).mean(), statistics

    @jax.jit
    def step(params: Variables, moments: Any, clips: jax.Array) -> Any:
        gradient, statistics = jax.grad(loss, has_aux=True)(params, clips)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(params, updates), moments, statistics

    start = functools.partial(step, variables["params"], jax.jit(adam.init)(variables["params"]))
    return lambda: jax.block_until_ready(start(clips))


def timed_in_pytorch(
    python: Path, model: Architecture, variables: Variables, clips: np.ndarray, rounds: int
) -> dict:
    """The first clip's "output", and the timings of "inference" and "training"."""
    with tempfile.TemporaryDirectory() as scratch:
        weights, state, file = (Path(scratch, name) for name in ("w.safetensors", "w.pt", "x.npy"))
        rppg_jax.load(model.module, variables=variables).save(weights)
        run_measured(*RPPG, "export", weights, "--format", "torch", "--out", state)
        np.save(file, clips)
        script = Path(__file__).with_name("torch_models.py")
        return json.loads(run_measured(python, script, model.name, state, file, rounds).printed)


def measure(
    name: str, batch_size: int, rounds: int, torch_python: Path | None
) -> Iterator[dict[str, str]]:
    """A row for inference, and one for training."""
    model = Architecture(name, create(name))
    variables = model.init(jax.random.key(0))
    clips = np.random.default_rng(0).random((batch_size, *model.spec.clip_shape), np.float32)
    works = {f.__name__: f(model, variables, jax.device_put(clips)) for f in (inference, training)}
    # Compiling comes first, so that the timings are close together: machines drift.
    output, _ = (work() for work in works.values())
    ours = {kind: timed(work, rounds) for kind, work in works.items()}
    flops = cost_of(name).flops_per_frame * model.spec.frames * batch_size
    share = flops / ours["inference"].seconds / matmul_flops_per_s()
    theirs = {}
    if torch_python and name in IN_PYTORCH:
        theirs = timed_in_pytorch(torch_python, model, variables, clips, rounds)
        error = np.abs(output[0] - np.array(theirs["output"])).max() / np.abs(output[0]).max()
        if not error < SAME_OUTPUT:
            raise RuntimeError(f"{name}: PyTorch's output differs by {error:.1e} of its size")
    for kind, (seconds, busy_cores) in ours.items():
        other = Timing(*theirs[kind]) if theirs else None
        yield {
            "Model": name,
            "Batch": str(batch_size),
            "Work": kind,
            "Seconds": f"{seconds:.3g}",
            "Cores busy": f"{busy_cores:.1f}",
            "Share of matmul rate": f"{share:.0%}" if kind == "inference" else "",
            "PyTorch, s": f"{other.seconds:.3g}" if other else "",
            "Time over PyTorch's": f"{seconds / other.seconds:.2f}" if other else "",
        }


def main(
    models: tuple[str, ...] = NEURAL,
    torch_python: Path | None = None,
    batch_size: int | None = None,
    rounds: int = 5,
) -> None:
    """Time models at full size, after compiling.

    Args:
        models: The models to time.
        torch_python: An interpreter that has PyTorch, for PhysFormer, PhysNet and FactorizePhys.
        batch_size: By default 1, and 32 for the models that read 8x8 frames.
        rounds: Each time is the median of this many.
    """
    print(f"{processor()}; JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    rows = [
        row
        for name in progress(models, label="models", unit="model")
        for row in measure(name, batch_size or BATCH_SIZES.get(name, 1), rounds, torch_python)
    ]
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
