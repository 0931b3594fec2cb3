"""The ways to store frames, under the names that the RLAP dataset and its recorder use."""

import contextlib
import os
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cv2

from recorder.camera.base import Bgr
from recorder.output.journal import Journal
from recorder.settings import Mode
from rppg_jax.video.libav import av

PICTURES = "pictures_ZIP_RAW_RGB"


class Encoding(NamedTuple):
    file: str
    codec: str
    pixel_format: str
    options: Mapping[str, str]


# None of these holds a frame back, so a frame is in the file when `store` returns.
ENCODINGS = {
    # Rice codes take 60% of the range coder's time, for 1% more bytes on noisy frames. Slices
    # spread a frame over the cores, and with only key frames damage stays in its own frame.
    "ffv1": Encoding(
        "video_ZIP_RAW_BGRA.avi", "ffv1", "bgr0", {"level": "3", "coder": "rice", "g": "1"}
    ),
    "mjpg": Encoding("video_ZIP_MJPG.avi", "mjpeg", "yuvj422p", {"qmin": "2", "qmax": "2"}),
    "h264": Encoding(
        "video_ZIP_H264.avi",
        "libx264",
        "yuv420p",
        {"crf": "17", "preset": "superfast", "tune": "zerolatency", "g": "30"},
    ),
}


class Store(Protocol):
    """Encoding is slow and may run in any thread; storing is quick, and can be taken back."""

    def encode(self, index: int, bgr: Bgr) -> Any: ...
    def store(self, index: int, encoded: Any) -> None: ...
    def commit(self) -> None: ...
    def abandon(self) -> None: ...
    def close(self) -> None: ...


def open_store(name: str, folder: Path, mode: Mode) -> Store:
    return PngStore(folder / PICTURES) if name == "png" else AviStore(folder, ENCODINGS[name], mode)


class AviStore:
    """AVI needs no index to be read from start to end, so it survives being cut off."""

    def __init__(self, folder: Path, encoding: Encoding, mode: Mode) -> None:
        self._file = Journal(folder / encoding.file)
        self._container = av.open(self._file, "w", "avi", container_options={"flush_packets": "1"})
        rate = Fraction(mode.fps).limit_denominator(1001)
        stream = self._container.add_stream(encoding.codec, rate, dict(encoding.options))
        assert isinstance(stream, av.VideoStream)
        is_odd = mode.width % 2 or mode.height % 2  # H.264 halves chroma only for even sizes.
        stream.codec_context.width, stream.codec_context.height = mode.width, mode.height
        stream.codec_context.pix_fmt = encoding.pixel_format.replace(
            "420", "444" if is_odd else "420"
        )
        stream.codec_context.thread_type = "SLICE"
        stream.codec_context.thread_count = min(os.cpu_count() or 1, 4)
        self._stream = stream
        self._container.start_encoding()

    def encode(self, index: int, bgr: Bgr) -> list[av.Packet]:
        frame = av.VideoFrame.from_ndarray(bgr, "bgr24")
        frame.pts = index
        return self._stream.encode(frame)

    def store(self, index: int, encoded: list[av.Packet]) -> None:
        self._container.mux(encoded)

    def commit(self) -> None:
        self._file.commit()

    def abandon(self) -> None:
        self._file.abandon()

    def close(self) -> None:
        try:
            self._container.close()
        except (OSError, av.FFmpegError):  # No room for the index; the frames do without.
            self._file.abandon()
        self._file.close()


class PngStore:
    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self._folder = folder
        self._partial = folder / ".partial"
        self._uncommitted: list[Path] = []

    def encode(self, index: int, bgr: Bgr) -> bytes:
        return cv2.imencode(".png", bgr)[1].tobytes()

    def store(self, index: int, encoded: bytes) -> None:
        self._partial.write_bytes(encoded)
        self._uncommitted = [self._partial.replace(self._folder / f"{index:08d}.png")]

    def commit(self) -> None:
        self._uncommitted = []

    def abandon(self) -> None:
        for path in (self._partial, *self._uncommitted):
            with contextlib.suppress(OSError):
                path.unlink()

    def close(self) -> None:
        """Each picture is closed as it is stored."""
