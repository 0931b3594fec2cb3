"""What a run leaves in its folder as it goes: its config, log, weights and checkpoints."""

import dataclasses
import json
import math
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

import jax
import numpy as np

from rppg_jax.runs.config_file import write_config
from rppg_jax.runs.folder import claimed
from rppg_jax.runs.identity import require_same, versions, without_folders
from rppg_jax.runs.log import Log
from rppg_jax.training.checkpoints import Checkpoints, Position
from rppg_jax.training.devices import failing_together, is_leader, same_in_all_processes
from rppg_jax.training.plan import Plan
from rppg_jax.training.sources import selections
from rppg_jax.training.step import TrainState
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import defaults_of
from rppg_jax.weights import run_folder
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.variables import as_weights


class Diverged(InputError):
    """Raised when the loss or its gradient is NaN or infinite. Saved checkpoints are intact."""


class Record(ExitStack):
    """Every process keeps one. All write the checkpoints together, and the leader the rest."""

    def __init__(self, plan: Plan, run: Path) -> None:
        super().__init__()
        self.plan, self.run, self.position = plan, run, Position()
        self._log: Log | None = None

    def resume(self, fresh: TrainState, overwrite: bool) -> TrainState:
        """Take the folder, and return its latest state, or else `fresh`."""
        plan, config, run, saved = self.plan, self.plan.config, self.run, None
        asked = [without_folders(plan.identity()), plan.steps]
        if not same_in_all_processes(json.dumps(asked, sort_keys=True)):
            cause = "the processes of this job were given different configurations"
            raise InputError(run, f"{cause}; for a sweep, give each --alone")
        with failing_together(run):
            if is_leader():
                if saved := self.enter_context(claimed(run, config.start, overwrite)):
                    require_same(run, saved, plan.identity(), defaults_of(plan.architecture.module))
                else:
                    self._write_config()
        self._checkpoints = self.enter_context(closing(Checkpoints(run / run_folder.CHECKPOINTS)))
        state, self.position = self._checkpoints.restore(fresh) or (fresh, Position())
        done = self._saved_step = self.position.step
        if done > plan.steps:
            raise InputError(run, f"has trained {done} steps already, more than {plan.steps}")
        if done:
            notice(f"{run}: {done} of {plan.steps} steps are done")
        if saved and saved["steps"] != plan.steps:
            notice(f"{run}: learning rate schedules now span {plan.steps} steps")
            self._write_config()
        if is_leader():
            log = Log(run, done, config.tensorboard, config.on_metrics)
            self._log = self.enter_context(closing(log))
        return state

    def log_step(self, step: int, values: Mapping[str, float]) -> None:
        plan = self.plan
        self._require_finite(step, {name: values[name] for name in ("grad_norm", "loss")})
        self.position = dataclasses.replace(self.position, step=step)
        if self._log and (step % plan.config.log_every == 0 or step in (1, plan.steps)):
            self._log.write(step, {"epoch": (step - 1) // plan.steps_per_epoch + 1, **values})

    def log_validation(self, state: TrainState, scores: dict[str, float]) -> None:
        step, best = self.position.step, self.position.best_val_loss
        self._require_finite(step, {"val_loss": scores["val_loss"]})
        if self._log:
            self._log.write(step, scores)
        if best is None or scores["val_loss"] < best:
            self.position = Position(step, scores["val_loss"], best_step=step)
            self._write_weights(state, run_folder.BEST_WEIGHTS)

    def best_scores(self) -> dict[str, float | None]:
        """The validation of the weights that `load` takes from this folder."""
        at_best = (x for x in run_folder.read_log(self.run) if x["step"] == self.position.best_step)
        return next((record for record in at_best if "val_loss" in record), {})

    def save(self, state: TrainState) -> None:
        """The checkpoint comes last: if a kill comes first, all before it is simply done again."""
        if self.position.step > self._saved_step:
            self._write_weights(state, run_folder.LAST_WEIGHTS)
            self._checkpoints.save(state, self.position)
            self._saved_step = self.position.step

    def _require_finite(self, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                hint = (
                    f"check the data, or lower --learning-rate in a new --out (--init {self.run} "
                    "starts from the saved weights)"
                )
                raise Diverged(self.run, f"{name} is not finite ({value}) at step {step}; {hint}")

    def _write_config(self) -> None:
        plan, config = self.plan, self.plan.config
        start = str(config.start) if isinstance(config.start, str | Path) else "variables()"
        facts = {
            **plan.identity(),
            "steps": plan.steps,
            "epochs": plan.epochs,
            "steps_per_epoch": plan.steps_per_epoch,
            "clips": dict(config.clips),
            "allow_shared_subjects": config.allow_shared_subjects,
            "init_from": start if plan.initial else None,
            "devices": [device.device_kind for device in jax.devices()],
        }
        write_config(self.run, facts, *selections(config))

    def _write_weights(self, state: TrainState, name: str) -> None:
        plan, step, variables = self.plan, self.position.step, jax.device_get(state.variables)
        largest = np.max([np.abs(array).max() for array in jax.tree.leaves(variables)])
        self._require_finite(step, {"a weight": float(largest)})
        if is_leader():
            made_by = {**plan.identity(), "step": step, "steps": plan.steps, "versions": versions()}
            del made_by["model"], made_by["options"]
            weights = as_weights(plan.architecture, variables, made_by)
            write_weights(self.run / name, weights, overwrite=True)
