"""What to train, on what, and for how long."""

import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rppg_jax.errors import InputError
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training.augment import Augmentation


@dataclass(frozen=True)
class TrainConfig:
    """A training run. Give it `train` tapes, or a `simulation`."""

    # A name or `my_file.py:my_model`; a run folder or a weights file is fine-tuned.
    model: str
    train: tuple[str | Path, ...] = ()
    val: tuple[str | Path, ...] = ()
    # Train on clips simulated inside the step, each seen once.
    simulation: ConditionRanges | None = None
    # Changes to the model's fields, and to its default `Recipe`.
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    # Start from these weights: a run folder, a file, or a name with shipped weights.
    init: str | None = None
    # In place of the recipe's epochs.
    steps: int | None = None
    seed: int = 0
    augmentation: Augmentation = field(default_factory=Augmentation)
    # Split each batch into this many parts, and add up their gradients.
    accumulate: int = 1
    allow_shared_subjects: bool = False
    # In steps. By default after each epoch, but no more than 50 times.
    validate_every: int | None = None

    # None of the rest changes the weights.
    checkpoint_every: int | None = None
    checkpoint_every_s: float = 60.0
    log_every: int = 10
    workers: int = 0
    tensorboard: bool = False

    def __post_init__(self) -> None:
        if bool(self.train) == (self.simulation is not None):
            raise InputError("--train", "give either tapes to train on, or --simulate")
        if self.steps is not None and "epochs" in self.recipe:
            raise InputError("--steps", "give either --steps or --epochs")
        if self.tensorboard and not importlib.util.find_spec("tensorboardX"):
            raise InputError("--tensorboard", "needs the extra: pip install '.[tensorboard]'")
        if self.workers < 0:
            raise InputError("--workers", f"must be 0 or more, not {self.workers}")
        if not 0 <= self.seed < 2**31:
            raise InputError("--seed", f"must be from 0 to {2**31 - 1}")
        for name in ("steps", "accumulate", "validate_every", "checkpoint_every", "log_every"):
            if (count := getattr(self, name)) is not None and count < 1:
                raise InputError(f"--{name.replace('_', '-')}", f"must be 1 or more, not {count}")
