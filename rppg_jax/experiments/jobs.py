"""One unit of work: train a model once, and test it on each set that asks for those weights."""

import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from rppg_jax.data import Part
from rppg_jax.inference.evaluation import evaluate
from rppg_jax.inference.loading import load
from rppg_jax.inference.predictor import Predictor
from rppg_jax.models.registry import find_architecture
from rppg_jax.training import TrainConfig, train
from rppg_jax.utils.errors import InputError
from rppg_jax.weights.resolve import resolve_model

# The cause for each result file that could not be made.
Failures = dict[Path, str]


def cause_of(error: Exception) -> str:
    """One line. A fault in code gets its traceback printed too."""
    if isinstance(error, InputError):
        return str(error)
    traceback.print_exception(error)
    return " ".join(f"{type(error).__name__}: {error}".split())


@dataclass(frozen=True)
class Job:
    """Trains into `run` if it has a `config`. Else it tests `init`, `seed`'s weights or `model`."""

    label: str
    model: Any
    options: Mapping[str, Any]
    config: TrainConfig | None = None
    run: Path | None = None
    init: Any = None
    seed: int | None = None
    # What to test on, and how `evaluate` is to cut it, by the result file that it gives.
    tests: dict[Path, tuple[Part, dict[str, Any]]] = field(default_factory=dict)

    @property
    def pending(self) -> dict[Path, tuple[Part, dict[str, Any]]]:
        return {result: test for result, test in self.tests.items() if not result.exists()}

    @property
    def must_train(self) -> bool:
        return bool(self.run and self.pending and not (self.run / "finished").exists())

    def failing(self, cause: str) -> Failures:
        return dict.fromkeys(self.pending, cause)

    def __call__(self) -> Failures:
        try:
            predictor = self.predictor()
        except Exception as error:
            return self.failing(cause_of(error))
        failures = {}
        for result, ((dataset, split, where), cutting) in self.pending.items():
            try:
                evaluate(predictor, dataset, result, split=split, where=where, **cutting)
            except Exception as error:
                failures[result] = cause_of(error)
        return failures

    def predictor(self) -> Predictor:
        if self.config and self.run:
            if self.must_train:
                if train(self.config, self.run).stopped_by:
                    raise KeyboardInterrupt
                (self.run / "finished").touch()
            # An object takes the run's weights itself; a folder or a file, by the name behind it.
            named = isinstance(self.model, str | Path)
            model = resolve_model(self.model).name if named else self.model
            return load(model, weights=self.run, **self.options)
        if self.seed is not None:
            fresh = find_architecture(self.model, self.options)
            return load(fresh.module, variables=fresh.init(jax.random.key(self.seed)))
        if self.init is None or isinstance(self.init, str | Path):
            return load(self.model, weights=self.init, **self.options)
        variables = getattr(self.init, "variables", self.init)
        return load(self.model, variables=variables, **self.options)
