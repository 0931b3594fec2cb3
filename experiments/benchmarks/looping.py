"""A long video out of a short one."""

import itertools
from pathlib import Path

import av


def looped(video: Path, seconds: float, out: Path) -> Path:
    """The video's packets over and over, without encoding them again."""
    with av.open(str(video)) as source, av.open(str(out), "w") as copy:
        stream = source.streams.video[0]
        assert stream.average_rate
        target = copy.add_stream_from_template(stream)
        target.codec_context.codec_tag = stream.codec_context.codec_tag
        stored = [(bytes(each), each.is_keyframe) for each in source.demux(stream) if each.size]
        frames = round(seconds * stream.average_rate)
        for number, (data, key) in enumerate(itertools.islice(itertools.cycle(stored), frames)):
            packet = av.Packet(data)
            packet.stream, packet.pts, packet.dts, packet.is_keyframe = target, number, number, key
            packet.time_base = 1 / stream.average_rate
            copy.mux(packet)
    return out
