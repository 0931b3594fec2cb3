"""One variant, one fold, one seed."""

from dataclasses import replace
from pathlib import Path

from experiments.runner.setup import Setup
from rppg_jax import InputError, experiments
from rppg_jax.experiments import Fold, Part, Variant


def identity(part: Part) -> tuple:
    """What tells these recordings from any others, for `Setup.place`."""
    return (part.identity(),)


def run_cell(setup: Setup, variant: Variant, fold: Fold, seed: int) -> Path:
    """The result file. A method with no weights has one for all seeds."""
    alone = replace(setup.limited(variant), folds=[fold])
    (row,) = experiments.run([alone], setup.out, seeds=[seed])
    if row.failures:
        raise InputError(variant.name, row.failures[0])
    return row.results[0][0]
