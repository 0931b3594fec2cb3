"""The released way to time PhysFormer against PyTorch. `models.py` does so for every model."""

import statistics
from pathlib import Path

import numpy as np
import tyro

from experiments.benchmarks import models
from rppg_jax.models import Architecture, Variables


def in_pytorch(
    python: Path, model: Architecture, variables: Variables, clip: np.ndarray, rounds: int
) -> dict:
    with models.pytorch(python, model, variables, clip[None]) as ask:
        seconds = {
            f"{work}_s": statistics.median(ask(work)[0] for _ in range(rounds))
            for work in ("inference", "training")
        }
        return {"output": ask("output"), **seconds}


def main(torch_python: Path, rounds: int = 5) -> None:
    """Print both frameworks' median times, for inference and for a training step."""
    models.main(("physformer",), torch_python, rounds=rounds)


if __name__ == "__main__":
    tyro.cli(main)
