"""Full-size PhysFormer on one clip, against a plain PyTorch one with the same weights.

python -m experiments.benchmarks.transformer --torch-python ENVIRONMENT_WITH_TORCH/bin/python
"""

import json
import tempfile
from pathlib import Path

import jax
import numpy as np
import tyro

import rppg_jax
from experiments.benchmarks.timing import RPPG, median_s, run_measured
from rppg_jax.cli import print_fields
from rppg_jax.layers import BATCH_AXIS
from rppg_jax.models import Architecture, Variables, create


def in_pytorch(
    python: Path, model: Architecture, variables: Variables, clip: np.ndarray, rounds: int
) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        weights, state, clip_file = (
            Path(scratch, name) for name in ("w.safetensors", "w.pt", "clip.npy")
        )
        rppg_jax.load(model.module, variables=variables).save(weights)
        run_measured(*RPPG, "export", weights, "--format", "torch", "--out", state)
        np.save(clip_file, clip)
        script = Path(__file__).with_name("torch_physformer.py")
        return json.loads(run_measured(python, script, state, clip_file, rounds).printed)


def main(torch_python: Path, rounds: int = 5) -> None:
    """Print both frameworks' median times, forward and with the backward pass."""
    model = Architecture("physformer", create("physformer"))
    variables = model.init(jax.random.key(0))
    clip = jax.numpy.asarray(np.random.default_rng(0).random(model.spec.clip_shape, np.float32))

    def loss(variables: Variables, clips: jax.Array, key: jax.Array) -> jax.Array:
        def output(clip: jax.Array) -> jax.Array:
            rngs = {"dropout": key}
            return model.module.apply(
                variables, clip, train=True, rngs=rngs, mutable="batch_stats"
            )[0]

        return (jax.vmap(output, axis_name=BATCH_AXIS)(clips) ** 2).mean()

    apply, gradient, key = jax.jit(model.apply), jax.jit(jax.grad(loss)), jax.random.key(0)
    ours = {
        "inference_s": median_s(lambda: apply(variables, clip).block_until_ready(), rounds),
        "training_s": median_s(
            lambda: jax.block_until_ready(gradient(variables, clip[None], key)), rounds
        ),
    }
    theirs = in_pytorch(torch_python, model, variables, np.asarray(clip), rounds)
    for work, seconds in ours.items():
        print_fields({work: seconds, "pytorch": theirs[work], "ratio": seconds / theirs[work]})
    difference = np.abs(apply(variables, clip) - np.array(theirs["output"])).max()
    print(f"largest difference of the outputs: {difference:.1e}")


if __name__ == "__main__":
    tyro.cli(main)
