"""Real video encoders, as FFmpeg has them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np


@dataclass(frozen=True)
class Encoder:
    codec: str
    pixel_format: str = "yuv420p"
    options: Mapping[str, object] = field(default_factory=dict)


LOSSLESS = Encoder("libx264rgb", "rgb24", {"qp": 0, "preset": "ultrafast"})


def mjpg(quantizer: int = 3) -> Encoder:
    return Encoder("mjpeg", "yuvj420p", {"qmin": quantizer, "qmax": quantizer})


def h264(crf: float, keyframe_interval: int = 250, preset: str = "medium", **more: str) -> Encoder:
    options = {"crf": crf, "g": keyframe_interval, "preset": preset}
    return Encoder("libx264", options=options | more)


def hevc(crf: float, keyframe_interval: int = 250, preset: str = "veryfast") -> Encoder:
    settings = f"log-level=none:pools=none:frame-threads=1:keyint={keyframe_interval}"
    return Encoder("libx265", options={"crf": crf, "preset": preset, "x265-params": settings})


def vp9(crf: int, keyframe_interval: int = 250) -> Encoder:
    """In real-time mode, as a browser records."""
    options = {"crf": crf, "b": 0, "g": keyframe_interval, "deadline": "realtime", "cpu-used": 6}
    return Encoder("libvpx-vp9", options=options)


def encode(
    frames: Iterable[np.ndarray], fps: float, encoder: Encoder, out: Path | BinaryIO
) -> None:
    """Write uint8 RGB frames as Matroska, on one thread, so that the result repeats exactly."""
    options = {name: str(value) for name, value in encoder.options.items()}
    with av.open(str(out) if isinstance(out, Path) else out, "w", format="matroska") as container:
        stream = container.add_stream(encoder.codec, Fraction(fps).limit_denominator(1001), options)
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.pix_fmt, context.thread_count = encoder.pixel_format, 1
        converter = av.video.reformatter.VideoReformatter()  # Else each frame sets up its own.
        for number, frame in enumerate(frames):
            if not number:
                context.height, context.width = frame.shape[:2]
            picture = av.VideoFrame.from_ndarray(frame, "rgb24")
            picture = converter.reformat(picture, format=encoder.pixel_format, threads=1)
            container.mux(stream.encode(picture))
        container.mux(stream.encode())
