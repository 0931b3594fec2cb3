"""Test-time adaptation: show a model one recording's clips, without labels, before it is scored."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from rppg_jax.inference.predictor import Clips, Output, Predictor
from rppg_jax.inference.waveform import read_waveform
from rppg_jax.utils.errors import InputError
from rppg_jax.video.frames import FrameBlock

Adapt = Callable[[Predictor, Clips], Predictor]

# Of a longer recording, every second clip is kept, or every fourth, and so on.
MOST_BYTES = 256 << 20


def adapted(predictor: Predictor, adapt: Adapt, blocks: Iterable[FrameBlock]) -> Predictor:
    """What `adapt` makes of the model, given the overlapping windows of these frames."""
    spec = dataclasses.replace(
        predictor.spec, windows="overlapping", short_frames=None, targets=("bvp",)
    )
    most = max(2, MOST_BYTES // (4 * math.prod(spec.clip_shape)))
    kept: list[np.ndarray] = []
    seen, every = 0, 1

    def collect(clips: Clips) -> Output:
        nonlocal kept, seen, every
        kept += [clips[0]] * (seen % every == 0)
        seen += 1
        if len(kept) > most:
            kept, every = kept[::2], 2 * every
        return np.zeros(clips.shape[:2], np.float32)

    read_waveform(Predictor(predictor.name, spec, None, collect), blocks)
    changed = adapt(predictor, np.stack(kept)) if kept else predictor
    if not isinstance(changed, Predictor):
        raise InputError("adapt", "must return a Predictor, such as predictor.with_variables(...)")
    return changed
