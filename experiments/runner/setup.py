"""The flags that all experiment scripts take."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import tyro

from experiments.runner import shrunk
from experiments.runner.design import Variant
from rppg_jax.cli.main import exit_code_of
from rppg_jax.errors import InputError
from rppg_jax.files import require_file
from rppg_jax.fingerprint import package_digest
from rppg_jax.simulated_dataset import SimulationConfig, write_simulated_dataset


@dataclass(frozen=True)
class Setup:
    """Name the dataset files that the script needs, as `rppg prepare` made them; or --simulated."""

    # Run a shrunk version on simulated subjects.
    simulated: bool = False
    # For tapes, runs, results and tables. Scripts that share it share their finished cells.
    out: Path = Path("runs/experiments")
    seeds: int = 2
    # In place of each recipe's length, for a trial.
    steps: int | None = None
    rlap: Path | None = None
    pure: Path | None = None
    ubfc: Path | None = None
    vipl: Path | None = None
    scamps: Path | None = None

    def dataset(self, name: str, stand_in: SimulationConfig | None = None) -> Path:
        if not self.simulated:
            if getattr(self, name) is None:
                raise InputError(f"--{name}", "name that dataset's file, or pass --simulated")
            return require_file(getattr(self, name))
        config = stand_in or shrunk.DATASETS[name]
        path = self.place("datasets", config).with_suffix(".h5")
        if not path.exists():
            write_simulated_dataset(path, config)
        return path

    def place(self, kind: str, *settings: object) -> Path:
        """A path of its own for each set of settings and state of the code."""
        return (
            self.out
            / kind
            / hashlib.sha256(repr((package_digest(), settings)).encode()).hexdigest()[:12]
        )

    def sized(self, variant: Variant) -> Variant:
        if not self.simulated:
            return variant
        options = {**shrunk.OPTIONS.get(variant.model, {}), **variant.options}
        recipe = {
            **shrunk.RECIPE,
            **shrunk.RECIPE_BY_MODEL.get(variant.model, {}),
            **variant.recipe,
        }
        return replace(variant, options=options, recipe=recipe)

    @property
    def training_steps(self) -> int | None:
        return self.steps or (shrunk.STEPS if self.simulated else None)


def script(main: Callable[..., None], flags: type = Setup) -> None:
    """Parse the flags and call `main` with them; bad input gets one line, as from `rppg`."""
    description = sys.modules[main.__module__].__doc__
    sys.exit(exit_code_of(lambda: main(tyro.cli(flags, description=description))))
