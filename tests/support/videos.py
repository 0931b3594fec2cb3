"""Small videos of a detectable face with a planted pulse.

The face is matplotlib's public-domain portrait of Grace Hopper (James S. Davis, US Navy).

    write_face_video(tmp_path / "a.mkv", hr_bpm=80, seconds=12)      # lossless; returns the path
    write_face_video(tmp_path / "a.mp4", no_face=[(4, 7)], rotation=90)
    frames = FaceScene(seconds=3).frames()                           # arrays, with no file
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from matplotlib import cbook

# The portrait's face, framed as the detectors should: its eyes are on row 196, its mouth on 280.
PORTRAIT_CENTRE, PORTRAIT_SIDE = (264, 230), 200
PULSE_RGB = np.array([0.33, 0.77, 0.53], np.float32) / 0.77
_TICKS_PER_S = 90_000


def pulse_wave(times_s, hr_bpm):
    """A lopsided beat from about -0.5 to 0.5, systole upward."""
    phase = 2 * np.pi * hr_bpm / 60 * np.asarray(times_s)
    return (np.sin(phase) + 0.3 * np.sin(2 * phase)) / 2.27


@functools.cache
def _portrait(side_px):
    """The portrait with a face this wide, and the share of each pixel that is skin."""
    path = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    # Less contrast, so that neither pulse nor noise is clipped.
    colours = cv2.imread(str(path))[..., ::-1].astype(np.float32) * 0.8 + 16
    oval = cv2.ellipse(np.zeros(colours.shape[:2]), (264, 232), (88, 104), 0, 0, 360, 1, -1)
    skin = oval * (colours[..., 0] > colours[..., 2] + 20)
    layers = np.dstack([colours, skin]).astype(np.float32)
    scale = side_px / PORTRAIT_SIDE
    small = cv2.resize(layers, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(small, (0, 0), 0.6)  # Or moving between pixels would change sharpness.


def draw_face(size, centre, side_px, darkening=0.0):
    """A float RGB frame in 0..255 of `size` (height, width), with the face's centre at (x, y)."""
    shift = np.subtract(centre, np.multiply(PORTRAIT_CENTRE, side_px / PORTRAIT_SIDE))
    move = np.column_stack([np.eye(2), shift])
    layers = cv2.warpAffine(_portrait(side_px), move, size[::-1], borderValue=(90, 100, 120, 0))
    return layers[..., :3] * (1 - layers[..., 3:] * (np.float32(darkening) * PULSE_RGB))


@dataclass(frozen=True)
class FaceScene:
    """What the camera sees. `times_s`, if given, replaces `seconds` and `fps`."""

    hr_bpm: float = 72.0
    wave: Callable | Sequence[float] | None = None  # Of times, or one value a frame; span about 1.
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
    def frame_times_s(self):
        if self.times_s is not None:
            return np.asarray(self.times_s, float)
        return np.arange(round(self.seconds * self.fps)) / self.fps

    @property
    def pulse(self):
        """The planted wave at each frame, systole upward."""
        if self.wave is None:
            return pulse_wave(self.frame_times_s, self.hr_bpm)
        return np.asarray(self.wave(self.frame_times_s) if callable(self.wave) else self.wave)

    @property
    def side_px(self):
        return self.face_px or min(self.size) / 2

    def centre(self, time_s):
        """Where the face is, as (x, y)."""
        if callable(self.motion):
            offset = self.motion(time_s)
        else:
            offset = self.motion * np.sin(2 * np.pi * time_s * np.array([0.23, 0.13])) * (1, 0.4)
        return np.array(self.size[::-1]) / 2 + offset

    def frames(self):
        """Each uint8 frame: (height, width, 3), or (height, width) if grey."""
        random = np.random.default_rng(self.seed)
        for time_s, pulse in zip(self.frame_times_s, self.pulse, strict=True):
            if any(start <= time_s < stop for start, stop in self.no_face):
                frame = np.full((*self.size, 3), (90, 100, 120), np.float32)
            else:
                darkening = self.amplitude * pulse
                frame = draw_face(self.size, self.centre(time_s), self.side_px, darkening)
            if self.grey:
                frame = cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY)
            if self.noise:
                frame += self.noise * random.standard_normal(frame.shape, np.float32)
            yield frame.round().clip(0, 255).astype(np.uint8)


def write_video(
    path, frames, *, fps=30, times_s=None, codec=None, pix_fmt=None, options=None, rotation=0
):
    """Encode upright RGB or grey arrays, and return the path.

    By default .avi and .mkv are lossless and all else is H.264. AVI cannot hold `times_s`. With a
    `rotation` (degrees anticlockwise) frames are stored turned and tagged, as by a phone.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = None
        for index, upright in enumerate(frames):
            array = np.ascontiguousarray(np.rot90(upright, -rotation // 90))
            frame = av.VideoFrame.from_ndarray(array, "gray" if array.ndim == 2 else "rgb24")
            if stream is None:
                stream = _add_stream(container, frame, fps, codec, pix_fmt, options)
                if times_s is not None:
                    stream.codec_context.time_base = Fraction(1, _TICKS_PER_S)
                if rotation:
                    stream.set_display_rotation(rotation)
            if times_s is not None:
                frame.pts = round(times_s[index] * _TICKS_PER_S)
                frame.time_base = Fraction(1, _TICKS_PER_S)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def _add_stream(container, frame, fps, codec, pix_fmt, options):
    grey = frame.format.name == "gray"
    if codec is None:
        lossless = {".mkv": "ffv1", ".avi": "ffv1" if grey else "utvideo"}
        codec = lossless.get(Path(container.name).suffix, "libx264")
    if options is None and codec == "libx264":
        options = {"crf": "10", "preset": "ultrafast"}
    stream = container.add_stream(codec, Fraction(fps).limit_denominator(1001), options=options)
    encoder = stream.codec_context
    encoder.width, encoder.height = frame.width, frame.height
    lossless_formats = {"ffv1": "gray" if grey else "bgr0", "utvideo": "gbrp", "rawvideo": "bgr24"}
    encoder.pix_fmt = pix_fmt or lossless_formats.get(codec, "yuv420p")
    if encoder.pix_fmt.startswith("gray"):
        encoder.color_range = 2  # Full; untagged, H.264 would be read as limited.
    encoder.thread_count = 1
    return stream


def write_face_video(path, *, codec=None, pix_fmt=None, options=None, rotation=0, **scene):
    """Encode `FaceScene(**scene)` with `write_video`, and return the path."""
    face = FaceScene(**scene)
    encoding = {"codec": codec, "pix_fmt": pix_fmt, "options": options, "rotation": rotation}
    return write_video(path, face.frames(), fps=face.fps, times_s=face.times_s, **encoding)
