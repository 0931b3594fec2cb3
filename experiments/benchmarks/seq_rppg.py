"""Seq-rPPG at batch 32: inference against this machine's matmul rate, training against inference.

python -m experiments.benchmarks.seq_rppg
"""

import tempfile
from pathlib import Path

import jax
import numpy as np

from experiments.benchmarks.timing import median_s
from rppg_jax.cli.output import print_fields
from rppg_jax.data.tape import TapeConfig, write_tape
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.models.cost import cost
from rppg_jax.simulated_dataset import SimulationConfig, write_simulated_dataset
from rppg_jax.training import TrainConfig
from rppg_jax.training.batches import train_batches
from rppg_jax.training.plan import make_plan
from rppg_jax.training.step import initial_state, make_train_step
from rppg_jax.weights.resolve import resolve_model

SIDE, ROUNDS = 2048, 15


def matmul_flops_per_s() -> float:
    """The better of NumPy's and XLA's."""
    matrix = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    on_device, product = jax.numpy.asarray(matrix), jax.jit(jax.numpy.matmul)
    ways = (lambda: product(on_device, on_device).block_until_ready(), lambda: matrix @ matrix)
    return 2 * SIDE**3 / min(map(median_s, ways))


def main(folder: Path) -> None:
    dataset, tape = folder / "dataset.h5", folder / "tape.h5"
    write_simulated_dataset(dataset, SimulationConfig(subjects=20, size=16))
    write_tape([dataset], resolve_model("seq-rppg").spec, tape, TapeConfig())
    plan = make_plan(TrainConfig("seq-rppg", train=(tape,)))
    model, batch = plan.architecture, jax.device_put(next(train_batches(plan, 0)))
    state = initial_state(plan, model.init(jax.random.key(0)))

    apply = jax.jit(jax.vmap(model.apply, (None, 0), axis_name=BATCH_AXIS))
    step = jax.jit(make_train_step(plan))
    inference_s = median_s(
        lambda: apply(state.variables, batch["clip"]).block_until_ready(), ROUNDS
    )
    step_s = median_s(lambda: jax.block_until_ready(step(state, batch)), ROUNDS)
    flops = cost(model).flops_per_frame * batch["wave"].size
    print_fields(
        {
            "inference_ms": 1000 * inference_s,
            "percent_of_matmul_rate": 100 * flops / inference_s / matmul_flops_per_s(),
            "step_ms": 1000 * step_s,
            "step_over_inference": step_s / inference_s,
        }
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
