"""A photograph of a real face, with a synthetic pulse added to it.

The face is matplotlib's public-domain portrait of Grace Hopper (James S. Davis, US Navy).
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from matplotlib import cbook
from numpy.typing import ArrayLike

# The portrait's face, framed as the detectors should: its eyes are on row 196, its mouth on 280.
PORTRAIT_CENTRE, PORTRAIT_SIDE = (264, 230), 200
PULSE_RGB = np.array([0.33, 0.77, 0.53], np.float32) / 0.77


def pulse_wave(times_s: ArrayLike, hr_bpm: float) -> np.ndarray:
    """A lopsided beat from about -0.5 to 0.5, systole upward."""
    phase = 2 * np.pi * hr_bpm / 60 * np.asarray(times_s)
    return (np.sin(phase) + 0.3 * np.sin(2 * phase)) / 2.27


@functools.cache
def _portrait(side_px: float) -> np.ndarray:
    """The portrait with a face this wide, and the share of each pixel that is skin."""
    path = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    # Less contrast, so that neither pulse nor noise is clipped.
    colours = np.asarray(cv2.imread(str(path)))[..., ::-1].astype(np.float32) * 0.8 + 16
    oval = cv2.ellipse(np.zeros(colours.shape[:2]), (264, 232), (88, 104), 0, 0, 360, 1, -1)
    skin = oval * (colours[..., 0] > colours[..., 2] + 20)
    layers = np.dstack([colours, skin]).astype(np.float32)
    scale = side_px / PORTRAIT_SIDE
    small = cv2.resize(layers, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(small, (0, 0), 0.6)  # Or moving between pixels would change sharpness.


def draw_face(
    size: tuple[int, int], centre: ArrayLike, side_px: float, darkening: float = 0.0
) -> np.ndarray:
    """A float RGB frame in 0..255 of `size` (height, width), with the face's centre at (x, y)."""
    shift = np.subtract(centre, np.multiply(PORTRAIT_CENTRE, side_px / PORTRAIT_SIDE))
    move = np.column_stack([np.eye(2), shift])
    layers = cv2.warpAffine(_portrait(side_px), move, size[::-1], borderValue=(90, 100, 120, 0))
    return layers[..., :3] * (1 - layers[..., 3:] * (np.float32(darkening) * PULSE_RGB))


@dataclass(frozen=True)
class FaceScene:
    """What the camera sees. `times_s`, if given, replaces `seconds` and `fps`."""

    hr_bpm: float = 72.0
    wave: Callable | ArrayLike | None = None  # Of times, or one value a frame; span about 1.
    amplitude: float = 0.008  # Peak to peak, as a share of green. 0 is a still photograph.
    seconds: float = 10.0
    fps: float = 30.0
    times_s: Sequence[float] | None = None
    size: tuple[int, int] = (160, 160)  # Height and width.
    face_px: float | None = None  # By default half of the shorter side.
    noise: float = 1.0  # Standard deviation in grey levels, added before rounding.
    motion: float | Callable = 0.0  # Pixels of slow sway, or time -> (x, y) from the centre.
    no_face: Sequence[tuple[float, float]] = ()  # Spans, in seconds, of an empty room.
    grey: bool = False
    seed: int = 0

    @property
    def frame_times_s(self) -> np.ndarray:
        if self.times_s is not None:
            return np.asarray(self.times_s, float)
        return np.arange(round(self.seconds * self.fps)) / self.fps

    @property
    def pulse(self) -> np.ndarray:
        """The planted wave at each frame, systole upward."""
        if self.wave is None:
            return pulse_wave(self.frame_times_s, self.hr_bpm)
        return np.asarray(self.wave(self.frame_times_s) if callable(self.wave) else self.wave)

    @property
    def side_px(self) -> float:
        return self.face_px or min(self.size) / 2

    def centre(self, time_s: float) -> np.ndarray:
        """Where the face is, as (x, y)."""
        if callable(self.motion):
            offset = self.motion(time_s)
        else:
            offset = self.motion * np.sin(2 * np.pi * time_s * np.array([0.23, 0.13])) * (1, 0.4)
        return np.array(self.size[::-1]) / 2 + offset

    def frames(self) -> Iterator[np.ndarray]:
        """Each uint8 frame: (height, width, 3), or (height, width) if grey."""
        random = np.random.default_rng(self.seed)
        for time_s, pulse in zip(self.frame_times_s, self.pulse, strict=True):
            if any(start <= time_s < stop for start, stop in self.no_face):
                frame = np.full((*self.size, 3), (90, 100, 120), np.float32)
            else:
                darkening = self.amplitude * pulse
                frame = draw_face(self.size, self.centre(time_s), self.side_px, darkening)
            if self.grey:
                frame = np.asarray(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY), np.float32)
            if self.noise:
                frame += self.noise * random.standard_normal(frame.shape, np.float32)
            yield frame.round().clip(0, 255).astype(np.uint8)
