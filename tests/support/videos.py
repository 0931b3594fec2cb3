"""Small videos of a detectable face with a planted pulse.

write_face_video(tmp_path / "a.mkv", hr_bpm=80, seconds=12)      # lossless; returns the path
write_face_video(tmp_path / "a.mp4", no_face=[(4, 7)], rotation=90)
frames = FaceScene(seconds=3).frames()                           # arrays, with no file
"""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from experiments.planted_face import (
    PORTRAIT_CENTRE,
    PORTRAIT_SIDE,
    PULSE_RGB,
    FaceScene,
    draw_face,
    pulse_wave,
)

__all__ = [
    "PORTRAIT_CENTRE",
    "PORTRAIT_SIDE",
    "PULSE_RGB",
    "FaceScene",
    "draw_face",
    "pulse_wave",
    "write_face_video",
    "write_video",
]

_TICKS_PER_S = 90_000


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
