"""The loop around the pure step: feed it, log, validate, save, and resume."""

import dataclasses
import math
import re
import signal
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from rppg_jax.training.batches import train_batches, val_batches
from rppg_jax.training.checkpoints import Checkpoints, Position
from rppg_jax.training.config import TrainConfig
from rppg_jax.training.devices import choose_layout, is_leader
from rppg_jax.training.folder import claimed, versions, write_config
from rppg_jax.training.log import Log
from rppg_jax.training.plan import Plan, make_plan
from rppg_jax.training.preemption import Action, Preemption
from rppg_jax.training.repeat import load_config, notice_changed_inputs
from rppg_jax.training.start import as_shipped_then
from rppg_jax.training.step import (
    Batch,
    Metrics,
    TrainState,
    first_state,
    make_train_step,
    make_val_step,
)
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.utils.user_code import explained
from rppg_jax.weights import run_folder
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.variables import as_weights


class Diverged(InputError):
    """Raised when the loss or its gradient is NaN or infinite. Saved checkpoints are intact."""


@dataclass(frozen=True)
class Outcome:
    """The result of `train`: the run folder and how far training got.

    Attributes:
        run: The run folder.
        step: The number of steps completed.
        steps: The number of steps planned.
        best_step: The step with the lowest validation loss; None without validation.
        best_val_loss: The validation loss at that step.
        stopped_by: The signal that interrupted the run before its last step, if any.
    """

    run: Path
    step: int
    steps: int
    best_step: int | None
    best_val_loss: float | None
    stopped_by: int | None = None


def train(config: TrainConfig | str | Path, out: str | Path, overwrite: bool = False) -> Outcome:
    """Train a model, resuming from the last checkpoint if `out` already contains this run.

    Args:
        config: A `TrainConfig`, or the path of a run's `config.json` to repeat that run.
        out: The run folder, for checkpoints, logs and weights.
        overwrite: Start from scratch, even if the folder already contains a run.
    """
    if isinstance(config, str | Path):
        config = load_config(config)
    run = local_path(out)
    if isinstance(config.init, str) and (run / run_folder.CONFIG).exists() and not overwrite:
        init = as_shipped_then(config.init, run_folder.read_run_config(run))
        config = dataclasses.replace(config, init=init)
    plan = make_plan(config)
    if config.repeat_of:
        notice_changed_inputs(config.repeat_of, plan)
    with _explaining_memory(plan), ExitStack() as stack:
        trainer = _Trainer(plan, run)
        stack.enter_context(claimed(run, plan, overwrite))
        trainer.resume(stack)
        stopped_by = trainer.run_steps() if trainer.position.step < plan.steps else None
    return Outcome(
        run, steps=plan.steps, stopped_by=stopped_by, **dataclasses.asdict(trainer.position)
    )


@contextmanager
def _explaining_memory(plan: Plan) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        at_once = plan.clips_at_once
        cause = f"{at_once} clips per forward pass do not fit in the device's memory"
        hint = "lower it, raise --accumulate, or pass --set remat=true"
        raise InputError("--batch-size", f"{cause}; {hint}") from None


class _Trainer:
    state: TrainState
    position: Position

    def __init__(self, plan: Plan, run: Path) -> None:
        self.plan, self.run = plan, run
        self.layout = choose_layout(plan.clips_at_once)
        train_step = make_train_step(plan)

        def step(state: TrainState, batch: Batch) -> tuple[TrainState, tuple[Metrics, jax.Array]]:
            action = batch.pop("action").max()
            with explained(plan.architecture.name):  # It may fail only when it trains.
                state, metrics = train_step(state, batch)
            return state, (metrics, action)

        everywhere = self.layout.everywhere
        self._step = jax.jit(step, donate_argnums=0, out_shardings=everywhere)
        self._val_step = jax.jit(make_val_step(plan), out_shardings=everywhere)

    def resume(self, stack: ExitStack) -> None:
        plan, run = self.plan, self.run
        self.checkpoints = stack.enter_context(closing(Checkpoints(run / run_folder.CHECKPOINTS)))
        fresh = self.layout.replicate(first_state(plan))
        self.state, self.position = self.checkpoints.restore(fresh) or (fresh, Position())
        done = self.position.step
        if done > plan.steps:
            raise InputError(run, f"has trained {done} steps already, more than {plan.steps}")
        if done:
            notice(f"{run}: {done} of {plan.steps} steps are done")
        self.log: Log | None = None
        if is_leader():
            if run_folder.read_run_config(run)["steps"] != plan.steps:
                notice(f"{run}: learning rate schedules now span {plan.steps} steps")
                write_config(run, plan)
            self.log = stack.enter_context(
                closing(Log(run, done, plan.config.tensorboard, plan.config.on_metrics))
            )

    def run_steps(self) -> int | None:
        """Train to the last step, and return None; or to a signal, and return its number."""
        plan, start = self.plan, self.position.step
        preemption = Preemption(plan.config.checkpoint_every_s)
        save_every = plan.config.checkpoint_every or plan.steps
        pending: list[tuple[int, tuple[Metrics, jax.Array], dict[str, float]]] = []
        with (
            preemption.listening(),
            closing(train_batches(plan, start)) as batches,  # type: ignore[type-var]
            progress(label="train", unit="step", total=plan.steps, done=start) as self.bar,
        ):
            for step in range(start + 1, plan.steps + 1):
                asked_s = time.perf_counter()
                rows = next(batches)
                timing = {"time_s": time.time(), "data_wait_s": time.perf_counter() - asked_s}
                rows["action"] = np.full(len(rows["weight"]), preemption.take(), np.int32)
                self.state, report = self._step(self.state, self.layout.shard(rows))
                # Metrics are read one step late, so the device need not wait for the host.
                action = self._report(*pending.pop()) if pending else Action.NONE
                pending.append((step, report, timing))
                validating = step % plan.validate_every == 0 or step == plan.steps
                saving = step % save_every == 0 or step == plan.steps
                if not (action or validating or saving):
                    continue
                action = max(action, self._report(*pending.pop()))
                self.position = dataclasses.replace(self.position, step=step)
                if validating:
                    self._validate()
                if action or saving:
                    self._save()
                    preemption.saved()
                if action == Action.STOP and step < plan.steps:
                    return preemption.stop_signal or signal.SIGTERM
        return None

    def _report(
        self, step: int, report: tuple[Metrics, jax.Array], timing: dict[str, float]
    ) -> Action:
        metrics, action = jax.device_get(report)
        values = {name: float(value) for name, value in metrics.items()}
        self._require_finite(step, {name: values[name] for name in ("grad_norm", "loss")})
        if self.log and (step % self.plan.config.log_every == 0 or step in (1, self.plan.steps)):
            epoch = (step - 1) // self.plan.steps_per_epoch + 1
            self.log.write(step, {"epoch": epoch, **values, **timing})
        self.bar.set_postfix(loss=f"{values['loss']:.4f}", refresh=False)
        self.bar.update()
        return Action(int(action))

    def _require_finite(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                hint = (
                    f"check the data, or lower --learning-rate in a new --out (--init {self.run} "
                    "starts from the saved weights)"
                )
                raise Diverged(self.run, f"{name} is not finite ({value}) at step {step}; {hint}")

    def _validate(self) -> None:
        totals: Counter = Counter()
        for rows in val_batches(self.plan):
            sums = self._val_step(self.state.variables, self.layout.shard(rows))
            totals.update({name: float(total) for name, total in jax.device_get(sums).items()})
        clips, step = totals.pop("clips", 0), self.position.step
        if not clips:
            return
        scores = {name: total / clips for name, total in totals.items()}
        self._require_finite(step, {"val_loss": scores["val_loss"]})
        if self.log:
            self.log.write(step, scores)
        best = self.position.best_val_loss
        if best is None or scores["val_loss"] < best:
            self.position = Position(step, scores["val_loss"], best_step=step)
            self._write_weights(run_folder.BEST_WEIGHTS)

    def _save(self) -> None:
        """The checkpoint comes last: if a kill comes first, all before it is simply done again."""
        self._write_weights(run_folder.LAST_WEIGHTS)
        self.checkpoints.save(self.state, self.position)

    def _write_weights(self, name: str) -> None:
        plan, step = self.plan, self.position.step
        variables = jax.device_get(self.state.variables)
        largest = np.max([np.abs(array).max() for array in jax.tree.leaves(variables)])
        self._require_finite(step, {"a weight": float(largest)})
        if is_leader():
            made_by = {**plan.identity(), "step": step, "steps": plan.steps, "versions": versions()}
            made_by["code"] = plan.code_digests
            del made_by["model"], made_by["options"]
            weights = as_weights(plan.architecture, variables, made_by, plan.calibrated)
            write_weights(self.run / name, weights, overwrite=True)
