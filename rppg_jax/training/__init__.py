"""One trainer for every model."""

from rppg_jax.training.augment import Augmentation
from rppg_jax.training.config import TrainConfig
from rppg_jax.training.loop import Diverged, Outcome, train

__all__ = ["Augmentation", "Diverged", "Outcome", "TrainConfig", "train"]
