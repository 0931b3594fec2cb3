"""The loop around the pure step: feed it, log, validate, save, and resume."""

import dataclasses
import itertools
import math
import re
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rppg_jax.data.iterable import Batches
from rppg_jax.runs.config_file import read_config
from rppg_jax.runs.identity import notice_other_inputs
from rppg_jax.training.batches import batches_of
from rppg_jax.training.config import TrainConfig, load_config
from rppg_jax.training.devices import Layout, choose_layout, is_leader
from rppg_jax.training.objective import Batch
from rppg_jax.training.plan import Plan, make_plan
from rppg_jax.training.preemption import Action, Preemption
from rppg_jax.training.record import Record
from rppg_jax.training.step import TrainState
from rppg_jax.training.validation import make_val_step, validate, verdict
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path
from rppg_jax.utils.user_code import explained
from rppg_jax.weights import run_folder
from rppg_jax.weights.earlier import as_shipped_then

# Without validation data, about so many training clips tell whether the model has learned.
VERDICT_CLIPS = 64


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
    config, run = load_config(config) if isinstance(config, str | Path) else config, local_path(out)
    if isinstance(config.init, str) and (run / run_folder.CONFIG).exists() and not overwrite:
        init = as_shipped_then(config.init, run_folder.read_run_config(run))
        config = dataclasses.replace(config, init=init)
    plan = make_plan(config)
    if config.repeat_of:
        notice_other_inputs(*read_config(config.repeat_of), plan.identity())
    with _explaining_memory(plan), Record(plan, run) as record:
        layout = choose_layout(plan.clips_at_once)
        state = record.resume(layout.replicate(plan.first_state()), overwrite)
        stopped_by = (
            _loop(plan, layout, record, state) if record.position.step < plan.steps else None
        )
    position = dataclasses.asdict(record.position)
    return Outcome(run, steps=plan.steps, stopped_by=stopped_by, **position)


def _loop(plan: Plan, layout: Layout, record: Record, state: TrainState) -> int | None:
    """Train to the last step, and return None; or to a signal, and return its number."""
    config, start = plan.config, record.position.step
    step = layout.jit(_reporting(plan), donate_argnums=0)
    val_step = layout.jit(make_val_step(plan, plan.objective))
    preemption = Preemption(config.checkpoint_every_s)
    unread: list[tuple[int, Any, dict[str, float]]] = []

    def report() -> int:
        number, outputs, timing = unread.pop()
        metrics, action = jax.device_get(outputs)
        record.log_step(number, {name: float(value) for name, value in metrics.items()} | timing)
        bar.set_postfix(loss=f"{metrics['loss']:.4f}", refresh=False)
        bar.update()
        return int(action)

    with (
        preemption.listening(),
        closing(plan.batches(start)) as batches,
        progress(label="train", unit="step", total=plan.steps, done=start) as bar,
    ):
        for number in range(start + 1, plan.steps + 1):
            asked_s = time.perf_counter()
            if (rows := next(batches, None)) is None:
                if unread:
                    report()
                record.save(state)
                raise InputError("train", f"ended after {number - 1} of {plan.steps} batches")
            timing = {"time_s": time.time(), "data_wait_s": time.perf_counter() - asked_s}
            rows = rows | {"_action": np.full(len(rows["weight"]), preemption.take(), np.int32)}
            state, outputs = step(state, layout.shard(rows))
            # Metrics are read one step late, so the device need not wait for the host.
            action = report() if unread else Action.NONE
            unread.append((number, outputs, timing))
            validating = number % plan.validate_every == 0 or number == plan.steps
            saving = number % (config.checkpoint_every or plan.steps) == 0 or number == plan.steps
            if action or validating or saving:
                action = max(action, report())
            if validating and (plan.val_sources or config.simulation):
                clips = batches_of(plan.val_sources, plan.clips_at_once, repeat=False)
                if scores := validate(val_step, state.variables, map(layout.shard, clips)):
                    record.log_validation(state, scores)
            if action or saving:
                record.save(state)
                preemption.saved()
            if action == Action.STOP and number < plan.steps:
                return preemption.stop_signal or signal.SIGTERM
    if (line := _verdict(plan, layout, record, state)) and is_leader():
        notice(f"{record.run}: {line}")
    return None


def _reporting(plan: Plan) -> Any:
    """The step, which also gives its learning rate, and the most urgent action of any process."""
    step = plan.make_step()

    def reporting(state: TrainState, batch: Batch) -> tuple[TrainState, Any]:
        action = batch.pop("_action").max()
        with explained(plan.architecture.name):  # It may fail only when it trains.
            new, metrics = step(state, batch)
        if plan.config.optimizer is None:
            metrics["learning_rate"] = plan.schedule(state.step)
        return new, (metrics, action)

    return reporting


def _verdict(plan: Plan, layout: Layout, record: Record, state: TrainState) -> str | None:
    if plan.val_sources or plan.config.simulation:
        return verdict(record.best_scores(), "the validation clips")
    sources, size = plan.train_sources, plan.clips_at_once
    # No more of a user's iterable is taken than training needs.
    count = (
        1 if isinstance(sources[0], Batches) else min(math.ceil(VERDICT_CLIPS / size), plan.steps)
    )
    val_step = layout.jit(make_val_step(plan, None))
    with closing(batches_of(sources, size, repeat=False, shuffle=True)) as batches:
        some = map(layout.shard, itertools.islice(batches, count))
        return verdict(validate(val_step, state.variables, some), "some training clips")


@contextmanager
def _explaining_memory(plan: Plan) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        cause = f"{plan.clips_at_once} clips per forward pass do not fit in the device's memory"
        hint = "lower it, raise --accumulate, or pass --set remat=true"
        raise InputError("--batch-size", f"{cause}; {hint}") from None
