"""Time and memory of one Mamba layer against the length of its input.

    python -m experiments.benchmarks.mamba

The layer is that of PhysMamba's slow stream, one way. Memory is XLA's plan for the compiled
program: its arguments, results and scratch space. A slope of 1 on log-log axes is linear growth.
"""

from collections.abc import Callable

import jax
import numpy as np
import tyro

from experiments.benchmarks.timing import median_s
from rppg_jax.cli import print_fields, print_table
from rppg_jax.layers import Mamba


def measure(function: Callable, *arguments: object, rounds: int) -> tuple[float, float]:
    """Milliseconds and megabytes."""
    program = jax.jit(function).lower(*arguments).compile()
    plan = program.memory_analysis()
    assert plan is not None
    size = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return 1e3 * median_s(lambda: jax.block_until_ready(program(*arguments)), rounds), size / 1e6


def main(
    lengths: tuple[int, ...] = (1024, 4096, 16384, 65536),
    width: int = 64,
    states: int = 16,
    rounds: int = 5,
) -> None:
    layer, rng = Mamba(states), np.random.default_rng(0)
    variables = jax.jit(layer.init)(jax.random.key(0), np.zeros((4, width), np.float32))
    apply: Callable = layer.apply
    gradient = jax.grad(lambda *inputs: (apply(*inputs) ** 2).mean(), argnums=(0, 1))
    rows = []
    for length in lengths:
        x = jax.device_put(rng.standard_normal((length, width), np.float32))
        forward, both = (measure(f, variables, x, rounds=rounds) for f in (apply, gradient))
        rows.append((*forward, *both))
    columns = ("forward_ms", "forward_mb", "with_backward_ms", "with_backward_mb")
    table = [dict(zip(columns, row, strict=True)) for row in rows]
    print_table([{"length": n, **row} for n, row in zip(lengths, table, strict=True)])
    if len(lengths) > 1:
        slopes = np.polyfit(np.log(lengths), np.log(rows), 1)[0]
        print_fields({f"slope of {c}": f"{s:.2f}" for c, s in zip(columns, slopes, strict=True)})


if __name__ == "__main__":
    tyro.cli(main)
