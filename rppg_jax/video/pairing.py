"""Join a near-infrared stream to a colour one."""

from collections.abc import Iterable, Iterator

import numpy as np

from rppg_jax.video.frames import MAX_FRAME_GAP_S, FrameBlock
from rppg_jax.video.retime import interpolate

# Two cameras that run together may still start or stop a frame apart.
_END_TOLERANCE_S = 0.07


def with_nir(rgb: Iterable[FrameBlock], nir: Iterable[FrameBlock]) -> Iterator[FrameBlock]:
    """The RGB frames, with NIR at the same times as a fourth channel. A face must be in both."""
    coming = iter(nir)
    held = next(coming)
    for block in rgb:
        while held.times_s[-1] < block.times_s[-1] and (more := next(coming, None)) is not None:
            first = max(int(np.searchsorted(held.times_s, block.times_s[0])) - 1, 0)
            parts = zip(held, more, strict=True)
            held = FrameBlock(*(np.concatenate([old[first:], new]) for old, new in parts))
        after = np.minimum(np.searchsorted(held.times_s, block.times_s), len(held.times_s) - 1)
        before = np.maximum(after - 1, 0)
        covered = (
            (block.times_s >= held.times_s[0] - _END_TOLERANCE_S)
            & (block.times_s <= held.times_s[-1] + _END_TOLERANCE_S)
            & (held.times_s[after] - held.times_s[before] <= MAX_FRAME_GAP_S)
        )
        infrared = interpolate(held.times_s, held.pixels, block.times_s)
        has_face = block.has_face & covered & held.has_face[before] & held.has_face[after]
        yield FrameBlock(block.times_s, np.concatenate([block.pixels, infrared], axis=-1), has_face)
