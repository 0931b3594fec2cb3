"""A lamp that flickers at a pulse's rate: finding it in the background, and dividing it out."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import bandpass
from rppg_jax.eval.candidates import find_candidates
from rppg_jax.eval.conditioning import blocks, condition
from rppg_jax.eval.sampling import Wave, sample_rate_hz
from rppg_jax.video.frames import FrameBlock

Colours = Float[np.ndarray, "time channel"]

BAND_HZ = (0.5, 4.0)
# Frames wait this long for the decision, which goes by up to twice as long.
HOLD_S = 8.0
MIN_DEPTH = 2e-4  # of the brightness: a tenth of a pulse
# A rhythm that is this much stronger on the face is the face's own, reflected or leaked by a codec.
MAX_FACE_GAIN = 3.5


class Flicker(NamedTuple):
    """A rhythm of the light: its rate, and its standard deviation as a share of the brightness."""

    rate_bpm: float
    depth: float


def find_flicker(times_s: Wave, background: Colours | None) -> Flicker | None:
    """The rhythm of the background's green, or else of its hue, if it likely has one."""
    if background is None or not sample_rate_hz(times_s) > 2 * BAND_HZ[0] + 1:
        return None
    red, green, blue = background.T.astype(np.float64)
    for trace in (green, green - red, green - blue):
        changes = bandpass(trace, sample_rate_hz(times_s), *BAND_HZ)
        if np.isnan(changes).all() or (size := float(np.nanstd(changes))) < MIN_DEPTH:
            continue
        pulse = condition(times_s, trace)[1]
        for found, chances in (find_candidates(pulse[part]) for part in blocks(len(pulse))):
            if found and chances.max() > 0.5:
                rhythm = found[chances.argmax()]
                return Flicker(rhythm.hr_bpm, size * rhythm.periodicity**0.5)
    return None


def without_flicker(frames: Iterable[FrameBlock]) -> Iterator[FrameBlock]:
    """The same blocks, with the background's light divided out of them while it has a rhythm."""
    held: deque[FrameBlock] = deque()
    # The times, background and face colour of each recent block.
    recent: deque[tuple[Wave, Colours, Colours]] = deque()
    removed, last = np.zeros(3), np.full((1, 3), np.nan)

    def release() -> Iterator[FrameBlock]:
        nonlocal removed, last
        gain = _face_gain(*map(np.concatenate, zip(*recent, strict=True))) if held else 0.0
        while held:
            block = held.popleft()
            assert block.background is not None
            # Summing changes leaves no step where the gain changes.
            changes = np.nan_to_num(np.diff(block.background, axis=0, prepend=last))
            light = removed + gain * np.cumsum(changes, axis=0)
            removed, last = light[-1], block.background[-1:]
            yield _divided(block, light) if light.any() else block

    for block in frames:
        if block.background is None or not len(block.times_s):
            yield from release()
            yield block
            continue
        held.append(block)
        recent.append((block.times_s, block.background, block.pixels[..., :3].mean(axis=(1, 2))))
        while recent[0][0][-1] < block.times_s[0] - 2 * HOLD_S:
            recent.popleft()
        if block.times_s[-1] - held[0].times_s[0] >= HOLD_S:
            yield from release()
    yield from release()


def _face_gain(times_s: Wave, background: Colours, face: Colours) -> float:
    """How much the face flickers for the background's flicker, by least squares; 0 for none."""
    if not find_flicker(times_s, background):
        return 0.0
    light, seen = (
        np.nan_to_num(bandpass(each.T, sample_rate_hz(times_s), *BAND_HZ))
        for each in (background, np.log(face + 1e-3))
    )
    gain = float(np.sum(light * seen) / np.sum(light**2))
    # One lamp scales the whole picture alike, and that is surer than a fit to a moving face.
    gain = 1.0 if abs(gain - 1) < 0.3 else gain
    return gain if 0 < gain < MAX_FACE_GAIN else 0.0


def _divided(block: FrameBlock, log_light: Colours) -> FrameBlock:
    pixels = block.pixels.copy()
    if pixels.shape[3] == 1:
        log_light = log_light[:, 1:2]
    pixels[..., :3] *= np.exp(-log_light)[:, None, None]  # A fourth channel is another camera's.
    return block._replace(pixels=pixels.clip(0, 1, out=pixels))
