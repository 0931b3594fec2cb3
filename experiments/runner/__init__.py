"""Variants x seeds x subject folds, into a table. Finished cells are skipped."""

from experiments.runner.design import Fold, Part, Variant, across, by_split, subject_folds
from experiments.runner.setup import Setup, script
from experiments.runner.table import run

__all__ = [
    "Fold",
    "Part",
    "Setup",
    "Variant",
    "across",
    "by_split",
    "run",
    "script",
    "subject_folds",
]
