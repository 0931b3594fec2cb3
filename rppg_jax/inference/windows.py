"""Run a model over one unbroken segment of frames, in overlapping windows."""

from collections import deque
from collections.abc import Callable

import numpy as np
from jaxtyping import Float32, Float64

from rppg_jax.eval import detrend
from rppg_jax.inference.predictor import Output, Predictor
from rppg_jax.video.retime import retime

Times = Float64[np.ndarray, "time"]
Pixels = Float32[np.ndarray, "time height width channel"]
# Each of the model's outputs by name, with one row a frame.
Series = dict[str, Float64[np.ndarray, "time ..."]]

# A shorter glimpse of a face holds too few beats to be worth a waveform.
MIN_SEGMENT_S = 2.0
# Resampling a window reads a little beyond its ends.
MARGIN_S = 0.1
# Of clips that the model may have before it while the next frames are read; one batch at least.
LAUNCHED_BYTES = 4 << 20


class Segment:
    """Takes frames as they come, and holds about a window and a half of them.

    Windows lie on the model's own frame grid, half a window apart; the last one ends with the
    segment. Each output fades in and out, so the joins leave no step. If the spec asks for
    consecutive windows, their outputs are put end to end, as other toolkits do.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._spec = predictor, predictor.spec
        self._window = self._spec.frames
        self._consecutive = self._spec.windows == "consecutive"
        self._all_times_s: list[Times] = []
        self._held: list[tuple[Times, Pixels]] = []
        self._starts: list[int] = []
        self._waiting: list[Pixels] = []
        self._launched: deque[tuple[Output, int]] = deque()  # With the count of real clips.
        self._outputs: dict[str, list[np.ndarray]] = {name: [] for name in self._spec.targets}
        self._batch_shape: tuple[int, ...] = ()

    def extend(self, times_s: Times, pixels: Pixels) -> None:
        self._all_times_s.append(times_s)
        self._held.append((times_s, pixels))
        while self._grid_s(self._next_start + self._window - 1) + MARGIN_S <= times_s[-1]:
            self._cut(self._next_start, self._window)

    def close(self) -> Callable[[], Series]:
        """Hand the model the last windows. The returned function waits for its outputs.

        They are at every frame that was given; there are none if the segment is too short.
        """
        times_s = np.concatenate(self._all_times_s)
        if times_s[-1] - times_s[0] < MIN_SEGMENT_S:
            return dict
        length = round((times_s[-1] - times_s[0]) * self._spec.fps) + 1
        if length < self._window:
            self._window = min(self._spec.clip_lengths)
        frames = min(self._window, length)
        remainder = length % frames if self._consecutive else 0
        length -= remainder
        while self._next_start < length - frames:
            self._cut(self._next_start, frames)
        if not self._starts or self._starts[-1] < length - frames:
            self._cut(length - frames, frames)
        self._run_waiting()
        self._held = []
        grid_s = self._grid_s(np.arange(length))
        left_out = (times_s > grid_s[-1] + 0.5 / self._spec.fps) & (remainder > 0)

        def at_frames(values: Times) -> Times:
            return np.where(left_out, np.nan, np.interp(times_s, grid_s, values))

        return lambda: {
            name: np.apply_along_axis(at_frames, 0, self._joined(name, length, frames))
            for name in self._spec.targets
        }

    @property
    def _next_start(self) -> int:
        return len(self._starts) * (self._window if self._consecutive else self._window // 2)

    def _grid_s(self, index: np.ndarray | int) -> np.ndarray:
        return self._all_times_s[0][0] + np.asarray(index) / self._spec.fps

    def _cut(self, start: int, frames: int) -> None:
        times_s, pixels = self._held[0]
        if len(self._held) > 1:
            times_s, pixels = (np.concatenate(parts) for parts in zip(*self._held, strict=True))
        at_s = self._grid_s(start + np.arange(frames))
        first = max(int(np.searchsorted(times_s, at_s[0] - MARGIN_S)) - 1, 0)
        self._held = [(times_s[first:], pixels[first:])]
        clip = retime(*self._held[0], at_s)
        if missing := self._window - frames:
            # A mirror image keeps the clip's statistics and makes no step. But it shows the same
            # evidence twice, which is why a shorter window is taken where the model has one.
            clip = np.pad(clip, [(0, missing), (0, 0), (0, 0), (0, 0)], mode="reflect")
        self._starts.append(start)
        self._waiting.append(clip)
        if len(self._waiting) == self._predictor.clips_at_once:
            self._run_waiting()

    def _run_waiting(self) -> None:
        clips, self._waiting = self._waiting, []
        if clips:
            # Filled up to a whole batch, so that only one shape compiles.
            filler = clips[-1:] * (self._predictor.clips_at_once - len(clips))
            batch = np.stack(clips + filler)
            self._batch_shape = batch.shape
            self._collect(leave=max(LAUNCHED_BYTES // batch.nbytes - 1, 0))
            self._launched.append((self._predictor.launch(batch), len(clips)))

    def _collect(self, leave: int) -> None:
        while len(self._launched) > leave:
            outputs, count = self._launched.popleft()
            for name, rows in self._spec.named(outputs).items():
                # A copy, so that the device's buffer is let go.
                self._outputs[name].extend(np.array(rows, np.float32)[:count])

    def _joined(self, name: str, length: int, frames: int) -> Float64[np.ndarray, "length ..."]:
        """Only the pulse is centred and detrended: another output's level may be its meaning."""
        self._collect(leave=0)
        outputs, is_pulse = self._outputs[name], name == "bvp"
        if name in ("bvp", "hr_bpm") and self._is_constant(name):
            return np.zeros(length)  # Else the joins between windows would make a rhythm.
        is_wave = outputs[0].shape == (self._window,) and name != "hr_bpm"
        by_frame = outputs[0].shape[:1] == (self._window,)
        outputs = [
            x[:frames] if by_frame else np.broadcast_to(x, (frames, *x.shape)) for x in outputs
        ]
        if is_pulse and self._spec.unit_windows:
            outputs = [(each - each.mean()) / (each.std() or 1) for each in outputs]
        if self._consecutive:
            joined = np.concatenate(outputs, dtype=np.float64)
        else:
            centred = [each - each.mean() for each in outputs] if is_pulse else outputs
            joined = _cross_faded(centred, self._starts, length)
        is_derivative = is_wave and self._spec.output == "derivative"
        if self._consecutive if is_pulse else is_derivative:
            joined -= joined.mean()
        if not is_derivative:
            return joined
        wave = np.cumsum(np.r_[0, joined[:-1]])
        # The protocols that go with consecutive windows remove drift in their own way.
        return detrend(wave, self._spec.fps) if is_pulse and not self._consecutive else wave

    def _is_constant(self, name: str) -> bool:
        """Whether the output is a flat wave, or the same whatever the model is shown."""
        first, *others = outputs = self._outputs[name]
        if name == "bvp" and all(map(is_flat, outputs)):
            return True
        if not all(np.array_equal(first, other) for other in others):
            return False
        # A dead network still draws the edges of its padding. Anything else needs a second window.
        if name == "bvp" and not others and not is_flat(np.array_split(first, 3)[1]):
            return False
        noise = np.random.default_rng(0).random(self._batch_shape, np.float32)
        return np.array_equal(self._spec.named(self._predictor.batched(noise))[name][0], first)


def is_flat(wave: np.ndarray) -> bool:
    """But for the rounding of float32."""
    return bool(wave.size) and bool(np.ptp(wave) <= 1e-6 * np.abs(wave).max())


def _cross_faded(
    outputs: list[Float32[np.ndarray, "time ..."]], starts: list[int], length: int
) -> Float64[np.ndarray, "length ..."]:
    frames, *shape = outputs[0].shape
    fade = np.hanning(frames + 2)[1:-1].reshape(frames, *[1] * len(shape))
    total, weight = np.zeros((2, length, *shape))
    for start, output in zip(starts, outputs, strict=True):
        total[start : start + frames] += fade * output
        weight[start : start + frames] += fade
    return total / weight
