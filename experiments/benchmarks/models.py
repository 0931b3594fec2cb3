"""Every model's time for inference and for a training step, beside PyTorch's where we have one.

python -m experiments.benchmarks.models
python -m experiments.benchmarks.models --models physnet --torch-python ENVIRONMENT/bin/python
"""

import functools
import json
import os
import platform
import re
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import jax
import numpy as np
import optax
import tyro

import rppg_jax
from experiments.benchmarks.timing import RPPG, median_s, run_measured, timed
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


def matmul_flops_per_s(rounds: int = 5) -> float:
    """The better of NumPy's and XLA's."""
    matrix = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    on_device, product = jax.numpy.asarray(matrix), jax.jit(jax.numpy.matmul)
    ways = (lambda: matrix @ matrix, lambda: product(on_device, on_device).block_until_ready())
    return 2 * SIDE**3 / min(median_s(way, rounds) for way in ways)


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


@contextmanager
def pytorch(
    python: Path, model: Architecture, variables: Variables, clips: np.ndarray
) -> Iterator[Callable[[str], list[float]]]:
    """A way to put requests to `torch_models.py`, which holds the same weights and clips."""
    with tempfile.TemporaryDirectory() as scratch:
        weights, state, file = (Path(scratch, name) for name in ("w.safetensors", "w.pt", "x.npy"))
        rppg_jax.load(model.module, variables=variables).save(weights)
        run_measured(*RPPG, "export", weights, "--format", "torch", "--out", state)
        np.save(file, clips)
        command = [python, Path(__file__).with_name("torch_models.py"), model.name, state, file]
        with Popen(list(map(str, command)), stdin=PIPE, stdout=PIPE, text=True) as process:

            def ask(request: str) -> list[float]:
                assert process.stdin and process.stdout
                print(request, file=process.stdin, flush=True)
                if not (answer := process.stdout.readline()):
                    raise SystemExit(f"{python}: could not run {model.name} in PyTorch")
                return json.loads(answer)

            yield ask


def _with_range(values: Sequence[float], form: str) -> str:
    if not values:
        return ""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def measure(
    name: str, batch_size: int, rounds: int, torch_python: Path | None
) -> Iterator[dict[str, str]]:
    """A row for inference, and one for training."""
    model = Architecture(name, create(name))
    variables = model.init(jax.random.key(0))
    clips = np.random.default_rng(0).random((batch_size, *model.spec.clip_shape), np.float32)
    flops = cost_of(name).flops_per_frame * model.spec.frames * batch_size
    works = {f.__name__: f(model, variables, jax.device_put(clips)) for f in (inference, training)}
    with ExitStack() as stack:
        ask = None
        if torch_python and name in IN_PYTORCH:
            ask = stack.enter_context(pytorch(torch_python, model, variables, clips))
            output = np.asarray(works["inference"]()[0])
            if not np.abs(output - ask("output")).max() < SAME_OUTPUT * np.abs(output).max():
                raise SystemExit(f"{name}: PyTorch's output differs from ours")
        for kind, work in works.items():
            work()
            ours, shares, ratios = [], [], []
            for _ in range(rounds):  # In turns, because a machine's speed drifts.
                ours.append(timed(work, 1))
                if kind == "inference":
                    shares.append(flops / ours[-1].seconds / matmul_flops_per_s(3))
                if ask:
                    ratios.append(ours[-1].seconds / ask(kind)[0])
            seconds, busy_cores = map(statistics.median, zip(*ours, strict=True))
            yield {
                "Model": name,
                "Batch": str(batch_size),
                "Work": kind,
                "Seconds": f"{seconds:.3g}",
                "Cores busy": f"{busy_cores:.1f}",
                "Share of matmul rate": _with_range(shares, ".0%"),
                "Time over PyTorch's": _with_range(ratios, ".2f"),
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
        rounds: Each figure is the median of this many, with their range.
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
