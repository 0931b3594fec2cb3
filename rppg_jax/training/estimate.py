"""What a config would train, and how long its steps take, without starting a run."""

import statistics
import time
from contextlib import closing
from typing import Any

import jax

from rppg_jax.training.config import TrainConfig
from rppg_jax.training.devices import choose_layout
from rppg_jax.training.plan import make_plan
from rppg_jax.training.programs import model_digest


def describe_run(config: TrainConfig) -> dict[str, Any]:
    """Validate a configuration and return everything that determines the run's weights.

    Nothing is trained, and the result has only plain values. `programs` has a hash of the model's
    traced program and of each part that is your own; `code` has a hash of each of your files.
    """
    plan = make_plan(config)
    identity = plan.identity()
    model = identity["programs"].get("model") or model_digest(plan.architecture)
    return {
        **identity,
        "programs": identity["programs"] | {"model": model},
        "steps": plan.steps,
        "steps_per_epoch": plan.steps_per_epoch,
        "clips_per_epoch": plan.clips_per_epoch,
    }


def time_steps(config: TrainConfig, steps: int = 3) -> float:
    """Measure the median seconds per training step, with data loading but not compilation."""
    plan = make_plan(config)
    layout = choose_layout(plan.clips_at_once)
    state = layout.replicate(plan.first_state())
    step = layout.jit(plan.make_step(), donate_argnums=0)
    spans_s = []
    with closing(plan.batches(0)) as batches:
        for _ in range(steps + 1):
            began_s = time.perf_counter()
            state, _ = jax.block_until_ready(step(state, layout.shard(next(batches))))
            spans_s.append(time.perf_counter() - began_s)
    return statistics.median(spans_s[1:])
