"""Video files, decoded as a stream by FFmpeg."""

import functools
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rppg_jax.utils.errors import InputError
from rppg_jax.video.libav import av
from rppg_jax.video.picture import MAX_FRAME_PIXELS, TOO_LARGE
from rppg_jax.video.planes import Display, display_of, frame_picture
from rppg_jax.video.rates import (
    BARE_FORMATS,
    SELF_TIMED_FORMATS,
    Speed,
    capture_fps,
    header_fps,
    rate_is_guessed,
    recorded_speed,
)
from rppg_jax.video.source import Notify, Source, Stamped, VideoFacts

SINGLE_IMAGE = "is a single image, not a video; give a video file or a folder of frames"
CUT_OFF = "the file is cut off or damaged"
_NOT_VIDEO = "is not a video that can be read: another kind of file, a playlist, or badly damaged"
# Only formats that hold their own data: playlists and scripts (HLS, DASH, concat, SDP) would have
# FFmpeg open other files or the network. Sound and stills are here to be refused by name.
_FORMATS = (
    "avi,mov,matroska,mpegts,mpeg,mpegvideo,flv,asf,ogg,nut,mxf,dv,ivf,obu,rm,yuv4mpegpipe,"
    "h264,hevc,m4v,mjpeg,mpjpeg,gif,apng,cine,ser,wav,mp3,flac,aac,aiff,png_pipe,jpeg_pipe"
)
_OPEN_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "file"}
DECODER_OPTIONS = {"max_pixels": str(MAX_FRAME_PIXELS)}
# Even on fewer cores, since each decodes ahead while frames are cropped; but each holds frames.
MAX_THREADS = 4
# x264 and x265 write their settings into the stream; nothing else tells their lossless mode.
_LOSSLESS_SETTINGS = re.compile(rb"x264 - core.* qp=0\b|x265 \(build.* lossless\b")
_MISSING_END_S = 0.5
_SAMPLED_PACKETS = 60
# Tags need not be UTF-8. PyAV 19 tolerates that by itself, and no longer takes the argument.
_TOLERANT_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def open_file(path: Path) -> Source:
    """A video file, once two of its frames have decoded."""
    with _open(path) as (container, stream):
        packets = _packets(container, stream, Counter())
        first = next(packets)
        settings = (stream.codec_context.extradata or b"") + bytes(first or b"")[:8192]
        sample = filter(None, itertools.chain([first], itertools.islice(packets, _SAMPLED_PACKETS)))
        sizes, stamps = _sizes_and_stamps(sample)
        speed = Speed()
        if captured := capture_fps(container.metadata | stream.metadata):
            speed = recorded_speed(captured, [t * float(stream.time_base or 0) for t in stamps])
    with _open(path) as (container, stream):
        decoded = (frame for _, frame in _decode(container, stream, Counter()) if frame)
        frames = list(itertools.islice(decoded, 2))
        if not frames:
            limit = "or its frames are larger than 8192 x 8192 pixels"
            raise InputError(path, f"no frame can be decoded: the file is damaged, {limit}")
        if len(frames) == 1:
            raise InputError(path, SINGLE_IMAGE)
        display = display_of(frames[0], float(stream.sample_aspect_ratio or 1))
        codec = stream.codec_context.codec
        if container.format.name in BARE_FORMATS:
            rate = header_fps(float(stream.codec_context.framerate or 0))
        elif rate_is_guessed(path, container.format.name):
            rate = None
        else:
            rate = float(stream.average_rate or stream.guessed_rate or 0) / speed.scale
        bits = 8 * sum(sizes) / len(sizes)
        bit_rate = stream.codec_context.bit_rate
        if bit_rate and stream.average_rate and container.format.name.startswith("mov"):
            bits = bit_rate / float(stream.average_rate)  # Of the whole file, and exact.
        facts = VideoFacts(
            width=round(display.width),
            height=round(display.height),
            declared_fps=rate or None,
            declared_frames=stream.frames or None,
            codec=codec.canonical_name,
            lossy=bool(codec.lossy) and not _LOSSLESS_SETTINGS.search(settings),
            bits_per_pixel=bits / (frames[0].width * frames[0].height),
        )
    return Source(facts, functools.partial(_read, path, display, speed.scale), speed.notice)


def _sizes_and_stamps(packets: Iterable[av.Packet]) -> tuple[list[int], list[int]]:
    facts = [(each.size, each.pts if each.dts is None else each.dts) for each in packets]
    return [size for size, _ in facts], [stamp for _, stamp in facts if stamp is not None]


@contextmanager
def _open(path: Path) -> Iterator[tuple[av.container.InputContainer, av.VideoStream]]:
    try:
        # The prefix keeps a name with a colon in it from being read as a URL.
        container = av.open(
            f"file:{path.absolute()}",
            container_options=_OPEN_OPTIONS,
            options=DECODER_OPTIONS,
            **_TOLERANT_TAGS,
        )
    except av.FFmpegError:
        raise InputError(path, _NOT_VIDEO) from None
    with container:
        cover_art = av.stream.Disposition.attached_pic
        stream = next((s for s in container.streams.video if not s.disposition & cover_art), None)
        if stream is None:
            sound = "holds sound but no video; give a video file"
            raise InputError(path, sound if container.streams.audio else _NOT_VIDEO)
        decoder = stream.codec_context
        if decoder is None:
            raise InputError(path, "FFmpeg has no decoder for its codec; convert it to FFV1")
        if decoder.width * decoder.height > MAX_FRAME_PIXELS:
            raise InputError(path, TOO_LARGE)
        decoder.options = dict(DECODER_OPTIONS)
        yield container, stream


def _read(path: Path, display: Display, scale: float, notify: Notify) -> Iterator[Stamped]:
    with _open(path) as (container, stream):
        stream.codec_context.thread_type = "AUTO"
        stream.codec_context.thread_count = MAX_THREADS
        faults: Counter[str] = Counter()
        count, last_s = 0, None
        is_timed = container.format.name not in BARE_FORMATS - SELF_TIMED_FORMATS
        for stamp_s, frame in _decode(container, stream, faults):
            time_s = stamp_s * scale if is_timed and stamp_s is not None else None
            yield time_s, frame_picture(frame, display) if frame else None
            if frame and stamp_s is not None:
                ends_s = stamp_s + float((frame.duration or 0) * (stream.time_base or 0))
                last_s = max(ends_s, last_s or ends_s)
            count += frame is not None
        end_s = _declared_end_s(container, stream)
        if faults or (end_s and last_s and last_s < end_s - _MISSING_END_S):
            notify(f"{CUT_OFF}; using the {count} frames that decode")


def _decode(
    container: av.container.InputContainer, stream: av.VideoStream, faults: Counter[str]
) -> Iterator[tuple[float | None, av.VideoFrame | None]]:
    """Each frame in the order shown, with its time; None for a frame that does not decode."""
    # AVI stores no display times, only slots: the n-th frame shown takes the n-th packet's slot.
    is_avi = container.format.name == "avi"
    by_slot = is_avi and stream.codec_context.has_b_frames
    slots: deque[int | None] = deque()
    # For each packet still unanswered, whether it is lost. The decoder's threads hold some frames
    # back, and a loss must wait its turn behind them.
    lost: deque[bool] = deque()
    for packet in _packets(container, stream, faults):
        frames: list[av.VideoFrame | None] = []
        if packet is not None:
            lost.append(packet.is_corrupt)
        if packet is not None and packet.is_corrupt:
            faults["packet"] += 1
            continue
        if packet is not None and is_avi and not by_slot and packet.dts is not None:
            packet.pts = packet.dts  # FFmpeg's guess is the slot of some later frame.
        try:
            frames += stream.codec_context.decode(packet)
            slots.extend([packet.dts] if by_slot and packet is not None else [])
        except av.FFmpegError:
            frames = [None]
        for frame in frames:
            while lost and lost.popleft():
                yield None, None
            faults.update(["frame"] if frame is None or frame.is_corrupt else [])
            stamp = None if frame is None else slots.popleft() if slots else frame.pts
            yield None if stamp is None else float(stamp * (stream.time_base or 0)), frame
    yield from [(None, None)] * sum(lost)


def _packets(
    container: av.container.InputContainer, stream: av.VideoStream, faults: Counter[str]
) -> Iterator[av.Packet | None]:
    """The packets that can be read, then None, which drains the decoder."""
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except av.FFmpegError:
        faults["container"] += 1
    yield None


def _declared_end_s(container: av.container.InputContainer, stream: av.VideoStream) -> float | None:
    ticks = stream.frames if container.format.name == "avi" else stream.duration
    if ticks and stream.time_base:
        return float(ticks * stream.time_base)
    # Matroska keeps a stream's length in a tag; the file's own may be that of its sound.
    tag = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", ""))
    return int(tag[1]) * 3600 + int(tag[2]) * 60 + float(tag[3]) if tag else None
