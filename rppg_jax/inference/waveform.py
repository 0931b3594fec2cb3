"""From face frames to a waveform: the path that `predict`, `evaluate` and `live` share."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.streaming import CausalStretch
from rppg_jax.inference.windows import Stretch
from rppg_jax.video.frames import MAX_FRAME_GAP_S, FrameBlock, face_runs


class Waveform(NamedTuple):
    """One value a frame, systole upward; NaN where there was no face."""

    times_s: Float64[np.ndarray, "time"]
    wave: Float64[np.ndarray, "time"]
    has_face: Bool[np.ndarray, "time"]
    # The mean colour of the middle of the face, against which the wave can be checked.
    skin: Float32[np.ndarray, "time channel"]


def middle_colour(block: FrameBlock) -> Float32[np.ndarray, "time channel"]:
    _, height, width, _ = block.pixels.shape
    middle = np.zeros((height, width), np.float32)
    middle[: height - height // 4, width // 8 : width - width // 8] = 1
    return middle.ravel() / middle.sum() @ block.pixels.reshape(len(block.pixels), middle.size, -1)


def read_waveform(predictor: Predictor, blocks: Iterable[FrameBlock]) -> Waveform:
    """Run the model over frames of its size, at any rate. No window crosses a gap."""
    return launch_waveform(predictor, blocks)()


def launch_waveform(predictor: Predictor, blocks: Iterable[FrameBlock]) -> Callable[[], Waveform]:
    """`read_waveform` up to the last frame. What is returned waits for the model to catch up."""
    times_s: list[np.ndarray] = [np.zeros(0)]
    has_face: list[np.ndarray] = [np.zeros(0, bool)]
    skin: list[np.ndarray] = [np.zeros((0, predictor.spec.clip_shape[3]), np.float32)]
    waves: list[np.ndarray] = [np.zeros(0)]
    stretch: Stretch | CausalStretch | None = None
    for block in blocks:
        for run in face_runs(block.times_s, block.has_face):
            goes_on = run.start == 0 and has_face[-1][-1:].any()
            if not (stretch and goes_on and block.times_s[0] - times_s[-1][-1] <= MAX_FRAME_GAP_S):
                waves += [stretch.finish()] if stretch else []
                stretch = CausalStretch(predictor) if predictor.streams else Stretch(predictor)
            stretch.extend(block.times_s[run], block.pixels[run])
        times_s.append(block.times_s)
        has_face.append(block.has_face)
        skin.append(middle_colour(block)[:, : skin[0].shape[1]])
    last_wave = stretch.close() if stretch else lambda: np.zeros(0)

    def waveform() -> Waveform:
        seen = np.concatenate(has_face)
        wave = np.full(len(seen), np.nan)
        wave[seen] = np.concatenate([*waves, last_wave()])
        return Waveform(np.concatenate(times_s), wave, seen, np.concatenate(skin))

    return waveform
