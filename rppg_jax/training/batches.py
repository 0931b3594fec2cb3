"""This process's rows of each batch: read from files, or empty rows for the step to simulate."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from rppg_jax import data
from rppg_jax.data import Clips
from rppg_jax.training.plan import Plan

Rows = dict[str, np.ndarray]

SIMULATED_VAL_CLIPS = 256


def _from_files(
    plan: Plan, sources: Sequence[Clips], size: int, training: bool, start_step: int = 0
) -> Iterator[Rows]:
    with data.clip_batches(
        sources,
        size,
        seed=plan.config.seed,
        shuffle=training,
        repeat=training,
        workers=plan.config.workers if training else 0,
        shard_index=jax.process_index(),
        shard_count=jax.process_count(),
        start_step=start_step,
    ) as batches:
        yield from batches


def _numbered(size: int, first: int) -> Rows:
    share = size // jax.process_count()
    numbers = first + jax.process_index() * share + np.arange(share, dtype=np.int32)
    return {"number": numbers, "weight": (numbers < SIMULATED_VAL_CLIPS).astype(np.float32)}


def train_batches(plan: Plan, start_step: int) -> Iterator[Rows]:
    size = plan.recipe.batch_size
    if plan.train_tapes:
        return _from_files(plan, plan.train_tapes, size, training=True, start_step=start_step)
    share = size // jax.process_count()
    return ({"weight": np.ones(share, np.float32)} for _ in itertools.count())


def val_batches(plan: Plan) -> Iterator[Rows]:
    """The validation clips; or, when training on the simulator, a fixed set of its subjects."""
    size = plan.clips_at_once
    if plan.val_tapes:
        yield from _from_files(plan, plan.val_tapes, size, training=False)
    elif plan.config.simulation:
        yield from (_numbered(size, first) for first in range(0, SIMULATED_VAL_CLIPS, size))
