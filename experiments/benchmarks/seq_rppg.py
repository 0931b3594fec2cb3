"""Seq-rPPG at batch 32: inference against this machine's matmul rate, training against inference.

python -m experiments.benchmarks.seq_rppg
"""

import tempfile
from pathlib import Path

import jax

from experiments.benchmarks.models import inference, matmul_flops_per_s
from experiments.benchmarks.timing import median_s
from rppg_jax import SimulationConfig, write_simulated_dataset
from rppg_jax.cli import print_fields
from rppg_jax.data import clip_batches, write_tape
from rppg_jax.models import Architecture, cost_of, create
from rppg_jax.training import TrainConfig, time_steps

ROUNDS = 15


def main(folder: Path) -> None:
    dataset, tape = folder / "dataset.h5", folder / "tape.h5"
    write_simulated_dataset(dataset, SimulationConfig(subjects=20, size=16))
    model = Architecture("seq-rppg", create("seq-rppg"))
    write_tape([dataset], model.spec, tape)
    with clip_batches(tape, model.spec.recipe.batch_size) as batches:
        batch = jax.device_put(next(batches))
    variables = model.init(jax.random.key(0))

    inference_s = median_s(inference(model, variables, batch["clip"]), ROUNDS)
    step_s = time_steps(TrainConfig("seq-rppg", train=tape), ROUNDS)
    flops = cost_of("seq-rppg").flops_per_frame * batch["wave"].size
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
