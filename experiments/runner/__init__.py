"""Shared code of the experiment scripts: their flags, and running the papers' protocols."""

from experiments.runner.reproduction import reproduce
from experiments.runner.setup import Setup, script
from experiments.runner.table import run
from rppg_jax.experiments import Fold, Part, Variant, across, by_split, subject_folds

__all__ = [
    "Fold",
    "Part",
    "Setup",
    "Variant",
    "across",
    "by_split",
    "reproduce",
    "run",
    "script",
    "subject_folds",
]
