"""Vitals from frames as they come, by the path that `predict` takes."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Float32, Float64, Real

from rppg_jax.errors import InputError
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.inference.measurement import MIN_FPS
from rppg_jax.inference.predictor import Predictor, load
from rppg_jax.inference.trust import FaceVitals, face_vitals, too_short
from rppg_jax.inference.waveform import read_waveform
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.live import LiveCropper
from rppg_jax.video.resize import Box
from rppg_jax.weights import DEFAULT_MODEL

UPDATE_S = 1.0
_WINDOW_RANGE_S = (MIN_RELIABLE_S + 1, 120.0)
_MAX_FPS = 250  # Bounds the memory, even if frame times barely rise.


@dataclass(frozen=True, kw_only=True)
class LiveVitals(FaceVitals):
    """The vitals of the window that ends at `time_s`, and its wave, one value a frame."""

    time_s: float = math.nan
    has_face: bool = False
    times_s: Float64[np.ndarray, "time"] = field(
        default_factory=lambda: np.zeros(0), repr=False, compare=False
    )
    bvp: Float64[np.ndarray, "time"] = field(
        default_factory=lambda: np.zeros(0), repr=False, compare=False
    )


class LivePulse:
    """Push frames and their times; read the vitals of the last `window_s` seconds.

    Args:
        model: Anything that `rppg_jax.load` takes.
        window_s: Longer is steadier, and slower to follow a change.
        detector: `auto`, `mediapipe`, `haar`, or `none` if the frames are face crops already.

    Attributes:
        box: Where the face is in the latest frame, or None.
    """

    def __init__(
        self,
        model: str | Path | Callable | Predictor = DEFAULT_MODEL,
        *,
        window_s: float = 15.0,
        detector: str = "auto",
    ) -> None:
        if not _WINDOW_RANGE_S[0] <= window_s <= _WINDOW_RANGE_S[1]:
            cause = "must be from {:g} to {:g} seconds, not {:g}".format(*_WINDOW_RANGE_S, window_s)
            raise InputError("window", cause)
        self._predictor, self._window_s = load(model), window_s
        spec = self._predictor.spec
        if len(spec.modalities) > 1:
            raise InputError(self._predictor.name, "needs two cameras; choose a model for one")
        _, height, width, channels = spec.clip_shape
        self._cropper = LiveCropper(height, width, detector=detector, channels=channels)
        if self._predictor.trained:  # Compile now, not while frames are waiting.
            for frames in spec.clip_lengths:
                shape = (self._predictor.clips_at_once, frames, *spec.clip_shape[1:])
                self._predictor.batched(np.zeros(shape, np.float32))
        self.box: Box | None = None
        self._window: deque[tuple[float, Float32[np.ndarray, "height width channel"]]] = deque(
            maxlen=round(window_s * _MAX_FPS)
        )
        self._vitals = LiveVitals(doubt="no face")
        self._first_s = self._now_s = math.nan
        self._updates = 0

    def push(self, frame: Real[np.ndarray, "rows columns *channel"], time_s: float) -> None:
        """Take the next frame: RGB or grey; uint8, uint16 or float in 0..1. Times must rise."""
        self.box, pixels = self._cropper.push(frame, time_s)
        self._now_s = time_s
        if math.isnan(self._first_s):
            self._first_s = time_s
        if self.box is None:
            self._window.clear()  # The next face may be another person's.
            if self._vitals.has_face:
                self._vitals = LiveVitals(time_s=time_s, doubt="no face")
            return
        self._window.append((time_s, pixels))
        while self._window[0][0] <= time_s - self._window_s:
            self._window.popleft()

    def read(self) -> LiveVitals:
        """The vitals. They are a new object once a second of frame time, and when the face goes."""
        updates = (self._now_s - self._first_s + 1e-3) // UPDATE_S
        if updates > self._updates:
            self._updates, self._vitals = int(updates), self._measure()
        return self._vitals

    def _measure(self) -> LiveVitals:
        if not self._window:
            return LiveVitals(time_s=self._now_s, doubt="no face")
        times_s, pixels = (np.array(part) for part in zip(*self._window, strict=True))
        block = FrameBlock(times_s, pixels, np.ones(len(times_s), bool))
        waveform = read_waveform(self._predictor, [block])
        vitals = face_vitals(self._predictor, waveform)
        # Where `predict` would refuse the video, there is no rate.
        if refusal := _refusal(times_s, vitals):
            vitals = FaceVitals(duration_s=vitals.duration_s, face_coverage=1.0, doubt=refusal)
        return LiveVitals(
            **asdict(vitals), time_s=self._now_s, has_face=True, times_s=times_s, bvp=waveform.wave
        )


def _refusal(times_s: Float64[np.ndarray, "time"], vitals: FaceVitals) -> str | None:
    if len(times_s) > 1 and np.median(np.diff(times_s)) > 1 / MIN_FPS:
        return f"under {MIN_FPS:g} frames a second"
    return too_short(vitals)
