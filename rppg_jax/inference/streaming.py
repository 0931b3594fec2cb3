"""Run a causal model over frames as they come, carrying its state in place of windows."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float32, Float64

from rppg_jax.eval import detrend
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.windows import MIN_SEGMENT_S, Pixels, Series, Times, is_flat
from rppg_jax.models.spec import ModelSpec
from rppg_jax.video.frames import MAX_FRAME_GAP_S

Wave = Float64[np.ndarray, "time"]


class Stream:
    """The waveform's value at each frame as it comes. After a gap the model starts afresh."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._spec = predictor, predictor.spec
        self.restart()

    def restart(self) -> None:
        self._state = self._predictor.init_state()
        self._last: tuple[float, np.ndarray] | None = None
        self._sum = 0.0

    def push(self, time_s: float, frame: Float32[np.ndarray, "height width channel"]) -> float:
        if self._last and time_s - self._last[0] > MAX_FRAME_GAP_S:
            self.restart()
        last_s, last = self._last or (time_s - 1 / self._spec.fps, frame)
        self._last = time_s, frame
        # A model's convolutions count frames, not seconds, so whole missing frames are filled in.
        steps = max(math.floor((time_s - last_s) * self._spec.fps + 0.25), 1)
        for left in range(steps - 1, -1, -1):
            between = frame + (last - frame) * (left / steps) if left else frame
            self._state, output = self._predictor.step(
                self._state, between, (time_s - last_s) / steps
            )
            # A derivative is the change up to the next frame, so it counts from that frame on.
            before, self._sum = self._sum, self._sum + output
        return output if self._spec.output == "wave" else before


def as_wave(spec: ModelSpec, times_s: Times, values: Wave) -> Wave:
    """An unbroken segment of a `Stream`'s values as a waveform; NaN if it is too short."""
    span_s = times_s[-1] - times_s[0]
    if span_s < MIN_SEGMENT_S:
        return np.full(len(values), np.nan)
    if is_flat(values if spec.output == "wave" else np.diff(values)):
        return np.zeros(len(values))  # Else rounding errors would pass for a wave.
    if spec.output == "wave":
        return values - values.mean()
    even_s = np.linspace(times_s[0], times_s[-1], len(values))
    drift = np.interp(even_s, times_s, values)
    drift -= detrend(drift, (len(values) - 1) / span_s)
    return values - np.interp(times_s, even_s, drift)


class CausalSegment:
    """As `Segment`, but each frame goes through the model once, and none is held."""

    def __init__(self, predictor: Predictor) -> None:
        self._spec, self._stream = predictor.spec, Stream(predictor)
        self._times_s: list[Times] = []
        self._values: list[Wave] = []

    def extend(self, times_s: Times, pixels: Pixels) -> None:
        self._times_s.append(times_s)
        self._values.append(np.fromiter(map(self._stream.push, times_s, pixels), np.float64))

    def close(self) -> Callable[[], Series]:
        times_s, values = np.concatenate(self._times_s), np.concatenate(self._values)
        return lambda: {"bvp": as_wave(self._spec, times_s, values)}
