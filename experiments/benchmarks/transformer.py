"""Time PhysFormer against PyTorch. `models.py` does so for every model."""

from pathlib import Path

import tyro

from experiments.benchmarks import models


def main(torch_python: Path, rounds: int = 5) -> None:
    """Print both frameworks' median times, for inference and for a training step."""
    models.main(("physformer",), torch_python, rounds=rounds)


if __name__ == "__main__":
    tyro.cli(main)
