"""The other per-frame arrays of recordings, such as `resp`, which travel with their clips."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from rppg_jax.utils.console import notice

Shapes = dict[str, tuple[int, ...]]

# What batches and tapes hold already.
TAKEN_NAMES = frozenset(
    {"clip", "wave", "hr_bpm", "fps", "speed", "weight", "subject", "source", "progress"}
    | {"labelled", "vid", "bvp", "bvp_normalized", "index", "origin", "start_s"}
)
# For one frame. A recording's arrays are held in memory, which a second video would not fit in.
MAX_VALUES = 2048


def common_shapes(each: Iterable[Mapping[str, tuple[int, ...]]], most: float = math.inf) -> Shapes:
    """The arrays that can share batches. Where one is missing, it will be NaN."""
    found, kept = defaultdict(set), {}
    for shapes in each:
        for name, shape in shapes.items():
            found[name].add(shape)
    for name, (shape, *others) in sorted(found.items()):
        if name in TAKEN_NAMES:
            notice(f"the array '{name}' is left out of the clips: that name is taken, so rename it")
        elif others:
            notice(f"the array '{name}' is left out of the clips: its shape varies")
        elif math.prod(shape) > most:
            notice(
                f"the array '{name}' is left out of the clips: it has over {most} values a frame"
            )
        else:
            kept[name] = shape
    return kept
