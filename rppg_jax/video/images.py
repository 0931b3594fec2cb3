"""A folder of images as a video."""

import functools
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import numpy as np

from rppg_jax.utils.errors import InputError
from rppg_jax.video.container import DECODER_OPTIONS, MAX_THREADS
from rppg_jax.video.libav import av
from rppg_jax.video.planes import Display, display_of, frame_picture
from rppg_jax.video.source import Notify, Source, Stamped, VideoFacts

IMAGE_CODECS = {".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".bmp": "bmp", ".webp": "webp"}
IMAGE_CODECS |= {".tif": "tiff", ".tiff": "tiff", ".pgm": "pgm", ".ppm": "ppm"}
_NUMBERED = re.compile(r"(.*?)(\d{1,30}(?:\.\d{1,30})?)(\D*)")
# A number of so many digits is a date: in Unix time, as PURE's nanoseconds are, or in .NET ticks.
_PER_SECOND_BY_DIGITS = {13: 10**3, 16: 10**6, 18: 10**7, 19: 10**9}
_FPS_RANGE = (1, 1000)  # It spans 1000 to 1, so decimals are either seconds or milliseconds.


def open_folder(folder: Path) -> Source:
    """The folder's images of its commonest type, by their numbers: 2.png before 10.png."""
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
    numbers = _numbers([path.stem for path in images])
    if numbers:
        numbers, images = map(list, zip(*sorted(zip(numbers, images, strict=True)), strict=True))
    first = next(filter(None, map(_decode, images)), None)
    if first is None:
        raise InputError(folder, "its images are damaged, or larger than 8192 x 8192 pixels")
    stamps_s = _name_times_s(numbers)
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
    read = functools.partial(_read, images, stamps_s, size, display)
    return Source(facts, read, slots=_slots(numbers))


def _codec(path: Path) -> str:
    return IMAGE_CODECS[path.suffix.lower()]


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts p2 before p10, in any letter case."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _numbers(stems: list[str]) -> list[Decimal]:
    """The number in each name, if they differ in that alone; else nothing."""
    parts = [match.groups() for stem in stems if (match := _NUMBERED.fullmatch(stem.lower()))]
    if len(parts) < len(stems) or len({(before, after) for before, _, after in parts}) > 1:
        return []
    texts = [number for _, number, _ in parts]
    if len({text.partition(".")[0] for text in texts}) == 1 and len(texts) > 30:
        texts = [text.rpartition(".")[2] for text in texts]  # As in take2.0001.png.
    numbers = [Decimal(text) for text in texts]
    return numbers if len(set(numbers)) == len(numbers) > 1 else []


def _name_times_s(numbers: list[Decimal]) -> list[float]:
    """Seconds since the first image, if the rising numbers are times; else nothing."""
    if not numbers:
        return []
    elapsed = [float(number - numbers[0]) for number in numbers]
    step = float(np.median(np.diff(elapsed)))
    units = [_PER_SECOND_BY_DIGITS.get(numbers[0].adjusted() + 1, 0)]
    units += [1, 1000] if any(number % 1 for number in numbers) else []
    fitting = [unit for unit in units if _FPS_RANGE[0] < unit / step < _FPS_RANGE[1]]
    return [each / fitting[0] for each in elapsed] if fitting else []


def _slots(numbers: list[Decimal]) -> list[int]:
    """Each image's place among evenly spaced frames, as far as the numbers tell it."""
    steps = np.array([float(after - before) for before, after in itertools.pairwise(numbers)])
    if not steps.size:
        return []
    counts = steps / np.mean(steps[steps < 1.5 * np.quantile(steps, 0.1, method="lower")])
    regular = np.mean(np.abs(counts - counts.round()) < 0.2) > 0.95 and counts.min() > 0.5
    return [0, *itertools.accumulate(map(round, counts))] if regular else []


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
