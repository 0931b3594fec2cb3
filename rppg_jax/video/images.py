"""A folder of images as a video."""

import functools
import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from rppg_jax.utils.errors import InputError
from rppg_jax.video.container import DECODER_OPTIONS, MAX_THREADS
from rppg_jax.video.libav import av
from rppg_jax.video.planes import Display, display_of, frame_picture
from rppg_jax.video.source import Notify, Source, Stamped, VideoFacts

IMAGE_CODECS = {".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".bmp": "bmp", ".webp": "webp"}
IMAGE_CODECS |= {".tif": "tiff", ".tiff": "tiff", ".pgm": "pgm", ".ppm": "ppm"}
# PURE names each frame by its Unix time in nanoseconds: Image1392643993642815000.png.
_NANOSECOND_NAME = re.compile(r"\D*(\d{19})")


def open_folder(folder: Path) -> Source:
    """The folder's images of its commonest type, in natural order: 2.png before 10.png."""
    images = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in IMAGE_CODECS and not path.name.startswith(".") and path.is_file()
    ]
    if len(images) < 2:
        found = "a single image" if images else "no images"
        raise InputError(folder, f"the folder holds {found}; give a video or a folder of frames")
    images.sort(key=lambda path: natural_order(path.name))
    [(codec, _)] = Counter(map(_codec, images)).most_common(1)
    images = [path for path in images if _codec(path) == codec]
    first = next(filter(None, map(_decode, images)), None)
    if first is None:
        raise InputError(folder, "its images are damaged, or larger than 8192 x 8192 pixels")
    stamps_s = _name_times_s(images)
    span_s = stamps_s[-1] if stamps_s else 0
    display = display_of(first)
    facts = VideoFacts(
        width=round(display.width),
        height=round(display.height),
        declared_fps=(len(images) - 1) / span_s if span_s > 0 else None,
        declared_frames=len(images),
        codec=codec,
        lossy=codec in ("mjpeg", "webp") and not first.format.is_rgb,
    )
    size = (first.width, first.height)
    return Source(facts, functools.partial(_read, images, stamps_s, size, display))


def _codec(path: Path) -> str:
    return IMAGE_CODECS[path.suffix.lower()]


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts p2 before p10, in any letter case."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _name_times_s(images: list[Path]) -> list[float]:
    """Seconds since the first image, if every name is a time; else nothing."""
    stamps_ns = [int(name[1]) for p in images if (name := _NANOSECOND_NAME.fullmatch(p.stem))]
    if len(stamps_ns) < len(images):
        return []
    return [(stamp_ns - stamps_ns[0]) / 1e9 for stamp_ns in stamps_ns]


def _decode(path: Path) -> av.VideoFrame | None:
    data = path.read_bytes()
    # PNG and JPEG often go by each other's suffix.
    codec = {b"\x89P": "png", b"\xff\xd8": "mjpeg"}.get(data[:2], _codec(path))
    decoder = av.CodecContext.create(codec, "r")
    decoder.options = dict(DECODER_OPTIONS)
    decoder.thread_count = 1
    try:
        frames = decoder.decode(av.Packet(data)) if data else []  # type: ignore[attr-defined]
    except av.FFmpegError:
        return None
    return frames[0] if frames else None


def _decode_ahead(images: list[Path]) -> Iterator[av.VideoFrame | None]:
    with ThreadPoolExecutor(MAX_THREADS) as pool:
        started: deque[Future] = deque()
        for path in images:
            started.append(pool.submit(_decode, path))
            if len(started) > MAX_THREADS:
                yield started.popleft().result()
        yield from (future.result() for future in started)


def _read(
    images: list[Path],
    stamps_s: list[float],
    size: tuple[int, int],
    display: Display,
    notify: Notify,
) -> Iterator[Stamped]:
    damaged = []
    for index, frame in enumerate(_decode_ahead(images)):
        if frame is None:
            damaged.append(images[index].name)
        elif (frame.width, frame.height) != size:
            cause = f"is not {size[0]} x {size[1]} like the first image; move it out of the folder"
            raise InputError(images[index], cause)
        yield (
            stamps_s[index] if stamps_s else None,
            frame_picture(frame, display) if frame else None,
        )
    if damaged:
        notify(f"left out {len(damaged)} damaged image(s), the first being {damaged[0]}")
