"""From face frames to a waveform: the path that `predict`, `evaluate` and `live` share."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.compat import unpacks_to
from rppg_jax.inference.flicker import without_flicker
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.streaming import CausalSegment
from rppg_jax.inference.windows import Segment, Series
from rppg_jax.models.spec import ModelSpec
from rppg_jax.video.frames import MAX_FRAME_GAP_S, FrameBlock, face_runs
from rppg_jax.video.framing import Framing, framing_of


@unpacks_to(4)
class Waveform(NamedTuple):
    """One value a frame, systole upward; NaN where there was no face."""

    times_s: Float64[np.ndarray, "time"]
    wave: Float64[np.ndarray, "time"]
    has_face: Bool[np.ndarray, "time"]
    # The mean colour of the middle of the face, against which the waveform can be checked.
    skin: Float32[np.ndarray, "time channel"]
    background: Float32[np.ndarray, "time 3"] | None = None  # As in `FrameBlock`.


def _face_span(pixels: int, sides: float, offset: float = 0.0) -> slice:
    """Where the face lies along a crop of `sides` times its size, centred `offset` beyond it."""
    start, stop = (round(pixels * (0.5 + (end - offset) / sides)) for end in (-0.5, 0.5))
    return slice(min(max(start, 0), pixels - 1), max(stop, start + 1))


def middle_colour(
    block: FrameBlock, spec: ModelSpec | None = None
) -> Float32[np.ndarray, "time channel"]:
    """Of forehead and cheeks. `spec` tells where they lie in a crop that is wider than the face."""
    _, height, width, _ = block.pixels.shape
    framing = framing_of(spec.crop, spec.crop_margin) if spec else Framing()
    middle = np.zeros((height, width), np.float32)
    rows = _face_span(height, framing.height * framing.margin, framing.down)
    face = middle[rows, _face_span(width, framing.width * framing.margin)]
    height, width = face.shape
    face[: height - height // 4, width // 8 : width - width // 8] = 1
    return middle.ravel() / middle.sum() @ block.pixels.reshape(len(block.pixels), middle.size, -1)


def read_waveform(predictor: Predictor, blocks: Iterable[FrameBlock]) -> Waveform:
    """Run the model over frames of its size, at any rate. No window crosses a gap."""
    return launch_waveform(predictor, blocks)()[0]


def launch_waveform(
    predictor: Predictor, blocks: Iterable[FrameBlock]
) -> Callable[[], tuple[Waveform, Series]]:
    """`read_waveform` up to the last frame. What is returned waits for the model to catch up.

    Beside the waveform, it gives the model's other outputs, likewise with one row a frame.
    """
    times_s: list[np.ndarray] = [np.zeros(0)]
    has_face: list[np.ndarray] = [np.zeros(0, bool)]
    skin: list[np.ndarray] = [np.zeros((0, predictor.spec.clip_shape[3]), np.float32)]
    firsts: list[int] = []  # Where each segment starts, and what the model gave for it.
    closed: list[Series] = []
    segment: Segment | CausalSegment | None = None
    done = 0
    lights: list[np.ndarray] = []
    for block in without_flicker(blocks):
        for run in face_runs(block.times_s, block.has_face):
            goes_on = run.start == 0 and has_face[-1][-1:].any()
            if not (segment and goes_on and block.times_s[0] - times_s[-1][-1] <= MAX_FRAME_GAP_S):
                closed += [segment.close()()] if segment else []
                segment = CausalSegment(predictor) if predictor.streams else Segment(predictor)
                firsts.append(done + run.start)
            segment.extend(block.times_s[run], block.pixels[run])
        done += len(block.times_s)
        times_s.append(block.times_s)
        has_face.append(block.has_face)
        lights += [] if block.background is None else [block.background]
        skin.append(middle_colour(block, predictor.spec)[:, : skin[0].shape[1]])
    last = segment.close() if segment else dict

    def finished() -> tuple[Waveform, Series]:
        whole = {"bvp": np.full(done, np.nan)}
        for first, outputs in zip(firsts, [*closed, last()], strict=False):
            for name, values in outputs.items():
                if name not in whole:
                    whole[name] = np.full((done, *values.shape[1:]), np.nan)
                whole[name][first : first + len(values)] = values
        times, seen = np.concatenate(times_s), np.concatenate(has_face)
        light = np.concatenate(lights) if 0 < sum(map(len, lights)) == done else None
        return Waveform(times, whole.pop("bvp"), seen, np.concatenate(skin), light), whole

    return finished
