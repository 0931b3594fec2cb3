"""The flags that all experiment scripts take."""

import hashlib
import importlib.util
import math
import re
import sys
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import tyro

from experiments.runner import shrunk
from rppg_jax import InputError, Predictor, SimulationConfig, write_simulated_dataset
from rppg_jax.cli import exit_code_of, local_path, without_repeats
from rppg_jax.experiments import Variant, share_gpu_memory

NOT_GIVEN = "give that dataset's file or folder, or pass --simulated"


@dataclass(frozen=True)
class Setup:
    """Give each dataset as its download or its `rppg prepare` file, or pass --simulated."""

    # Run a scaled-down version on simulated subjects.
    simulated: bool = False
    # The folder for datasets, runs, results and tables. Scripts that share it reuse finished runs.
    out: Path = Path("runs/experiments")
    # The number of random seeds to train each model with.
    seeds: int = 2
    # Train for this many steps instead of each recipe's epochs, for a quick trial.
    steps: int | None = None
    # The RLAP dataset: its downloaded folder, or the file from `rppg prepare`.
    rlap: Path | None = None
    # The PURE dataset: its downloaded folder, or the file from `rppg prepare`.
    pure: Path | None = None
    # The UBFC-rPPG dataset: its downloaded folder, or the file from `rppg prepare`.
    ubfc: Path | None = None
    # The VIPL-HR dataset: its downloaded folder, or the file from `rppg prepare`.
    vipl: Path | None = None
    # The SCAMPS dataset: its downloaded folder, or the file from `rppg prepare`.
    scamps: Path | None = None
    _: KW_ONLY
    # Dry run: only show the splits, the runs, and the disk space and hours that they need.
    plan: bool = False
    # With --plan, time a few steps of each model to estimate the hours.
    timed: bool = True
    # With --plan, list every recording, not just the subjects.
    names: bool = False
    # Run only the table rows with these models, names or groups.
    only: tuple[str, ...] = ()
    # Train scaled-down models on the given data, as a smoke test that takes minutes.
    shrunk: bool = False
    # The number of runs to train in parallel, each in its own process.
    jobs: int = 0
    # Submit the runs to Slurm with these settings, as in: partition=gpu gpus_per_node=1 time=720
    # A run that times out is requeued and resumes, at most max_num_timeout=3 times.
    slurm: tuple[str, ...] = ()
    # The number of data loader processes for each run.
    workers: int = 0
    # The face detector for downloads that the script prepares.
    detector: str = "auto"
    # Your copy of PhysBench's index file for RLAP, to use instead of the built-in folds.
    rlap_index: Path | None = None
    # A dataset file of RLAP's lossless videos. Given a download, the script prepares it.
    rlap_lossless: Path | None = None

    def dataset(self, name: str, stand_in: SimulationConfig | None = None) -> Path:
        """Return the path given by the flag `name`; with --simulated, a simulated dataset."""
        if self.simulated:
            path = self.simulated_file(name, stand_in)
            if not path.exists():
                write_simulated_dataset(path, stand_in or self.stand_in(name))
            return path
        path = getattr(self, name)
        if path is None:
            raise InputError(f"--{name.replace('_', '-')}", NOT_GIVEN)
        if not local_path(path).exists():
            raise InputError(path, "no such file or folder")
        return path

    def stand_in(self, name: str) -> SimulationConfig:
        """Return the simulation that replaces this dataset under --simulated."""
        return shrunk.DATASETS[name]

    def simulated_file(self, name: str, stand_in: SimulationConfig | None = None) -> Path:
        return self.place("datasets", stand_in or self.stand_in(name)).with_suffix(".h5")

    def place(self, kind: str, *settings: object) -> Path:
        """Return an output path that is unique to these settings."""
        return self.out / kind / hashlib.sha256(repr(settings).encode()).hexdigest()[:12]

    @property
    def is_shrunk(self) -> bool:
        return self.simulated or self.shrunk

    def sized(self, variant: Variant) -> Variant:
        """Return the variant with a small model and short recipe, if the flags ask for it."""
        if not self.is_shrunk or isinstance(variant.model, Predictor):
            return variant
        options, recipe = shrunk.options_and_recipe(variant.model)
        options |= variant.options
        if "optimizer" in variant.training:
            recipe = {"batch_size": recipe["batch_size"]}
        return replace(variant, options=options, recipe={**recipe, **variant.recipe})

    @property
    def training_steps(self) -> int | None:
        return self.steps or (shrunk.STEPS if self.is_shrunk else None)

    def limited(self, variant: Variant) -> Variant:
        """Return the variant with the steps and workers that the flags ask for."""
        if isinstance(variant.model, Predictor):
            return variant
        changes: dict[str, Any] = {"workers": self.workers} if self.workers else {}
        if self.training_steps:
            changes["steps"] = self.steps or variant.training.get("steps", self.training_steps)
            changes["recipe"] = {key: x for key, x in variant.recipe.items() if key != "epochs"}
        return replace(variant, **changes)

    def executor(self) -> Any:
        """Return a submitit executor for Slurm if --slurm is given, otherwise None."""
        if not self.slurm:
            return None
        if not importlib.util.find_spec("submitit"):
            raise InputError("--slurm", "needs the extra: pip install '.[submitit]'")
        import submitit

        # submitit's own limit is five minutes.
        settings: dict[str, Any] = {"time": 24 * 60}
        for setting in self.slurm:
            key, equals, text = setting.partition("=")
            if not equals:
                raise InputError("--slurm", f"takes KEY=VALUE, not '{setting}'")
            settings[key.replace("-", "_")] = int(text) if text.isdecimal() else text
        settings["time"] = slurm_minutes(str(settings["time"]))  # submitit computes with it.
        if not isinstance(requeues := settings.pop("max_num_timeout", 3), int):
            raise InputError("--slurm", f"max_num_timeout must be a count, not '{requeues}'")
        try:
            executor = submitit.SlurmExecutor(self.out / "logs", requeues)
            executor.update_parameters(**settings)
        except (RuntimeError, ValueError) as error:
            raise InputError("--slurm", " ".join(str(error).split())) from None
        return executor

    def __post_init__(self) -> None:
        local_path(self.out)
        if self.jobs and not self.slurm:
            share_gpu_memory()
        if self.seeds < 1:
            raise InputError("--seeds", "must be 1 or more")
        if self.steps is not None and self.steps < 1:
            raise InputError("--steps", "must be 1 or more")
        if not self.plan and (self.names or not self.timed):
            raise InputError("--names" if self.names else "--no-timed", "requires --plan")


def slurm_minutes(text: str) -> int:
    """A time limit in any of sbatch's forms, rounded up as Slurm does."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise InputError("--slurm", f"time must be minutes, H:M:S or D-H:M:S, not '{text}'")
    days, parts = found[1], [int(part) for part in found[2].split(":")]
    units_s = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = sum(part * unit_s for part, unit_s in zip(parts, units_s, strict=False))
    return 24 * 60 * int(days or 0) + math.ceil(seconds / 60)


def script(main: Callable[..., None], flags: type = Setup) -> None:
    """Parse the flags and call `main` with them; bad input gets one line, as from `rppg`."""
    description = sys.modules[main.__module__].__doc__

    def run() -> None:
        main(tyro.cli(flags, description=description, args=without_repeats(flags, sys.argv[1:])))

    sys.exit(exit_code_of(run))
