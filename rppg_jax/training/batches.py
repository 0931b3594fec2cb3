"""This process's rows of each batch: from files, from an iterable, or for the step to simulate."""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import Any

import jax
import numpy as np

from rppg_jax import data
from rppg_jax.data.iterable import Batches

Rows = dict[str, np.ndarray]

SIMULATED_VAL_CLIPS = 256


def batches_of(
    sources: Sequence[Any], size: int, *, repeat: bool, start_step: int = 0, **loading: Any
) -> Generator[Rows, None, None]:
    """Global batches of `size` clips, without end or each once. No sources means simulation."""
    share, process = size // jax.process_count(), jax.process_index()
    if not sources:
        firsts = (
            itertools.count(start_step * size, size)
            if repeat
            else range(0, SIMULATED_VAL_CLIPS, size)
        )
        for first in firsts:
            subject = (first + process * share + np.arange(share)).astype(np.int32)
            weight = ((subject < SIMULATED_VAL_CLIPS) | repeat).astype(np.float32)
            yield {"subject": subject, "source": np.zeros_like(subject), "weight": weight}
    elif isinstance(own := sources[0], Batches):
        yield from (
            _padded(rows, share) for rows in (own.repeated(start_step) if repeat else own.once())
        )
    else:
        unknown = () if any(source.labelled for source in sources) else ("wave", "hr_bpm")
        shard = {"shard_index": process, "shard_count": jax.process_count()}
        loading = {"shuffle": False, "repeat": repeat, "start_step": start_step} | shard | loading
        with data.clip_batches(sources, size, **loading) as batches:
            for rows in batches:
                yield {name: values for name, values in rows.items() if name not in unknown}


def _padded(rows: Rows, size: int) -> Rows:
    """A short batch is filled with clips of weight 0, so that one shape compiles."""
    count = len(rows["clip"])
    places = np.arange(math.ceil(count / size) * size)
    weight = rows.get("weight", np.ones(count))[places % count] * (places < count)
    filled = rows if len(places) == count else {k: x[places % count] for k, x in rows.items()}
    return filled | {"weight": weight.astype(np.float32)}
