"""Vitals from frames as they come, by the path that `predict` takes."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Float64, Real

from rppg_jax.eval.vitals import MIN_RELIABLE_S
from rppg_jax.inference.colour import require_colour
from rppg_jax.inference.loading import load
from rppg_jax.inference.measurement import MIN_FPS, model_crop
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.streaming import Stream, as_wave
from rppg_jax.inference.trust import FaceVitals, face_vitals, too_short
from rppg_jax.inference.waveform import Waveform, middle_colour, read_waveform
from rppg_jax.utils.errors import InputError
from rppg_jax.video.frames import FrameBlock, face_runs
from rppg_jax.video.live import LiveCropper
from rppg_jax.video.resize import Box
from rppg_jax.weights import DEFAULT_MODEL

UPDATE_S = 1.0
_WINDOW_RANGE_S = (MIN_RELIABLE_S + 1, 120.0)
_MAX_FPS = 250  # Bounds the memory, even if frame times barely rise.


@dataclass(frozen=True, kw_only=True)
class LiveVitals(FaceVitals):
    """The vitals of the window that ends at `time_s`, and its waveform (one value per frame)."""

    time_s: float = math.nan
    has_face: bool = False
    times_s: Float64[np.ndarray, "time"] = field(
        default_factory=lambda: np.zeros(0), repr=False, compare=False
    )
    bvp: Float64[np.ndarray, "time"] = field(
        default_factory=lambda: np.zeros(0), repr=False, compare=False
    )
    # As in `Measurement`: how many faces are in view, and which of them is read.
    faces: int = 0
    face: int | None = None


class _Frame(NamedTuple):
    time_s: float
    pixels: Float32[np.ndarray, "height width channel"]
    # What a causal model made of it.
    value: float
    background: Float32[np.ndarray, "3"] | None


class LivePulse:
    """Real-time heart rate estimation: `push` frames, then `read` the latest vitals.

    A causal model takes one step per frame. Any other model runs on the whole window once per
    second.

    Args:
        model: Anything that `rppg_jax.load` takes.
        window_s: The length of the sliding window, in seconds. A longer one is more stable but
            slower to follow a change.
        detector: `auto`, `mediapipe`, `face-mesh`, `haar`, or `none` for frames that are crops.
        face: Which face to use, from 1 for the leftmost; by default the largest.
        crop: The crop method; by default the one in the model's spec.
        margin: The factor by which the crop box is enlarged.

    Attributes:
        box: Where the face is in the latest frame, or None.
    """

    def __init__(
        self,
        model: str | Path | Callable | Predictor = DEFAULT_MODEL,
        *,
        window_s: float = 15.0,
        detector: str = "auto",
        face: int | None = None,
        crop: str | None = None,
        margin: float | None = None,
    ) -> None:
        if not _WINDOW_RANGE_S[0] <= window_s <= _WINDOW_RANGE_S[1]:
            cause = "must be from {:g} to {:g} seconds, not {:g}".format(*_WINDOW_RANGE_S, window_s)
            raise InputError("window", cause)
        self._predictor, self._window_s = load(model), window_s
        spec = self._predictor.spec
        if len(spec.modalities) > 1:
            raise InputError(
                self._predictor.name,
                "needs both an RGB and an NIR camera; choose a single-camera model",
            )
        _, height, width, channels = spec.clip_shape
        crop, margin = model_crop(spec, detector, crop, margin)
        self._cropper = LiveCropper(
            height,
            width,
            detector=detector,
            channels=channels,
            crop=crop,
            margin=margin,
            face=face,
            resize=spec.resize,
        )
        self._stream = Stream(self._predictor) if self._predictor.streams else None
        _compile(self._predictor)
        self.box: Box | None = None
        self._window: deque[_Frame] = deque(maxlen=round(window_s * _MAX_FPS))
        self._vitals = LiveVitals(doubt="no face")
        self._first_s = self._now_s = math.nan
        self._updates = 0

    def push(self, frame: Real[np.ndarray, "rows columns *channel"], time_s: float) -> None:
        """Add a frame: RGB or grey; uint8, uint16 or float in 0..1. Times must increase."""
        crop = self._cropper.push(frame, time_s)
        self.box, pixels = crop.box, crop.pixels
        self._now_s = time_s
        if math.isnan(self._first_s):
            self._first_s = time_s
        if self.box is None:
            self._window.clear()  # The next face may be another person's.
            if self._vitals.has_face:
                self._vitals = LiveVitals(time_s=time_s, doubt="no face")
            return
        if self._stream and not self._window:
            self._stream.restart()
        value = self._stream.push(time_s, pixels) if self._stream else math.nan
        self._window.append(_Frame(time_s, pixels, value, crop.background))
        while self._window[0].time_s <= time_s - self._window_s:
            self._window.popleft()

    def read(self) -> LiveVitals:
        """Return the latest vitals, updated once per second of video and if the face is lost."""
        updates = (self._now_s - self._first_s + 1e-3) // UPDATE_S
        if updates > self._updates:
            self._updates, self._vitals = int(updates), self._measure()
        return self._vitals

    def _measure(self) -> LiveVitals:
        if not self._window:
            return LiveVitals(time_s=self._now_s, doubt="no face")
        waveform = self._waveform()
        times_s = waveform.times_s
        vitals = face_vitals(self._predictor, waveform)
        # Where `predict` would refuse the video, there is no rate.
        if refusal := _refusal(self._predictor, waveform, vitals):
            vitals = FaceVitals(duration_s=vitals.duration_s, face_coverage=1.0, doubt=refusal)
        return LiveVitals(
            **asdict(vitals),
            time_s=self._now_s,
            has_face=True,
            times_s=times_s,
            bvp=waveform.wave,
            faces=self._cropper.faces,
            face=self._cropper.face,
        )

    def _waveform(self) -> Waveform:
        times_s, pixels, values, light = map(np.array, zip(*self._window, strict=True))
        block = FrameBlock(times_s, pixels, np.ones(len(times_s), bool), light)
        if self._stream is None:
            return read_waveform(self._predictor, [block])
        runs = face_runs(times_s, block.has_face)
        waves = [as_wave(self._predictor.spec, times_s[run], values[run]) for run in runs]
        return Waveform(
            times_s,
            np.concatenate(waves),
            block.has_face,
            middle_colour(block, self._predictor.spec),
            light,
        )


def _compile(predictor: Predictor) -> None:
    """Now, and not while frames are waiting."""
    spec, frame_shape = predictor.spec, predictor.spec.clip_shape[1:]
    if predictor.streams:
        predictor.step(predictor.init_state(), np.zeros(frame_shape, np.float32), 1 / spec.fps)
    elif predictor.trained:
        for frames in spec.clip_lengths:
            predictor.batched(np.zeros((predictor.clips_at_once, frames, *frame_shape), np.float32))


def _refusal(predictor: Predictor, waveform: Waveform, vitals: FaceVitals) -> str | None:
    if len(waveform.times_s) > 1 and np.median(np.diff(waveform.times_s)) > 1 / MIN_FPS:
        return f"under {MIN_FPS:g} frames per second"
    try:
        require_colour(predictor, waveform, "camera")
    except InputError as error:
        return f"the camera {error.cause}"
    return too_short(vitals)
