"""This package's own weights file."""

import functools
from pathlib import Path

import rppg_jax
from rppg_jax.export.check import Runtime, run_in_jax
from rppg_jax.export.program import Source
from rppg_jax.models.registry import is_object
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.resolve import with_weights
from rppg_jax.weights.variables import as_weights


def write(source: Source, path: Path) -> None:
    trained = source.trained
    weights = as_weights(
        trained.architecture, trained.variables, trained.made_by, trained.calibrated
    )
    write_weights(path, weights, overwrite=True)


def load(source: Source, path: Path) -> Runtime:
    architecture = source.trained.architecture
    again = with_weights(
        architecture if is_object(architecture.name) else architecture.name, path, {}
    )
    run = functools.partial(run_in_jax, again.architecture, again.variables)
    return Runtime(f"rppg-jax {rppg_jax.__version__}", run)
