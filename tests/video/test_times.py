"""Files whose times are missing, slowed or stray."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from av.bitstream import BitStreamFilterContext
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.decode import UntimedError, Video
from rppg_jax.video.rates import recorded_speed
from rppg_jax.video.timing import without_strays
from tests.support.videos import write_video
from tests.video.test_decode import read

QUIET = "log-level=0"


def ramp(count=20):
    """Frames that tell their own number. x265 corrupts its heap on smaller ones."""
    return [np.full((128, 128, 3), 20 + 10 * index, np.uint8) for index in range(count)]


def remux(source, path, change=lambda index, packet: None, tags=None):
    options = {"movflags": "use_metadata_tags"} if tags else {}
    with av.open(str(source)) as old, av.open(str(path), "w", options=options) as new:
        new.metadata.update(tags or {})
        stream = new.add_stream_from_template(old.streams.video[0])
        for index, packet in enumerate(each for each in old.demux(video=0) if each.size):
            change(index, packet)
            packet.stream = stream
            new.mux(packet)
    return path


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a.mjpeg", {"codec": "mjpeg", "pix_fmt": "yuvj420p"}),
        ("a.hevc", {"codec": "libx265", "options": {"x265-params": f"{QUIET}:vui-timing-info=0"}}),
    ],
)
def test_a_bare_stream_with_no_rate_needs_one_whatever_its_name(tmp_path, name, encoding):
    path = write_video(tmp_path / name, ramp(8), fps=30, **encoding).rename(tmp_path / "a.avi")
    with pytest.raises(UntimedError, match="pass --fps"):
        Video(path)
    assert read(path, fps=40) == (pytest.approx(np.arange(8) / 40), list(range(8)))
    assert Video(path, fps=40).facts.declared_fps is None


def y4m(rate):
    frames = b"".join(b"FRAME\n" + frame[..., 0].tobytes() for frame in ramp(8))
    return b"YUV4MPEG2 W128 H128" + rate + b" Cmono\n" + frames


def test_a_container_with_no_rate_needs_one(tmp_path):
    avi = bytearray(write_video(tmp_path / "a.avi", ramp(8), codec="rawvideo").read_bytes())
    avi[avi.find(b"strh") + 28 : avi.find(b"strh") + 36] = bytes(8)
    for rated in (y4m(b" F30:1"), avi):
        (tmp_path / "rated").write_bytes(rated)
        assert Video(tmp_path / "rated").facts.declared_fps == pytest.approx(30, abs=0.01)
    avi[avi.find(b"avih") + 8 : avi.find(b"avih") + 12] = bytes(4)
    ser = b"LUCAM-RECORDER" + struct.pack("<7i", 0, 0, 0, 128, 128, 8, 8) + bytes(136)
    ser += np.stack(ramp(8))[..., 0].tobytes()
    for name, data in {"a.avi": avi, "a.ser": ser, "a.y4m": y4m(b""), "b": y4m(b" F0:0")}.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(UntimedError, match="pass --fps"):
            Video(tmp_path / name)
        times_s = [frame.time_s for frame in Video(tmp_path / name, fps=40)]
        assert times_s == pytest.approx(np.arange(8) / 40)


@pytest.mark.parametrize("fps", [25, 30])
@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.h264", "libx264", {}),
        ("a.hevc", "libx265", {"x265-params": QUIET}),
        ("a.m2v", "mpeg2video", {}),
    ],
)
def test_a_bare_stream_that_holds_its_rate_is_believed(tmp_path, name, codec, options, fps):
    path = write_video(tmp_path / name, ramp(8), fps=fps, codec=codec, options=options)
    assert Video(path).facts.declared_fps == fps
    assert read(path)[0] == pytest.approx(np.arange(8) / fps)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("played", "tag", "true"),
    [(30, "120.000000", 120), (30, "7.5", 7.5), (120, "120", 120), (30, "0", 30), (30, "x", 30)],
)
def test_androids_capture_rate(tmp_path, played, tag, true):
    plain = write_video(tmp_path / "plain.mp4", ramp(), fps=played)
    video = Video(remux(plain, tmp_path / "a.mp4", tags={"com.android.capture.fps": tag}))
    assert [frame.time_s for frame in video] == pytest.approx(np.arange(20) / true)
    assert video.facts.declared_fps == pytest.approx(true)
    assert ["using the capture rate" in each for each in video.notices] == [True] * (played != true)
    given = Video(tmp_path / "a.mp4", fps=10)
    assert [frame.time_s for frame in given][-1] == 1.9 and not given.notices


def test_a_camera_that_slows_in_dim_light_is_not_slow_motion():
    jitter_s = np.random.default_rng(0).normal(0, 0.001, 60)
    for fps in (15, 20, 24, 29.7):
        assert recorded_speed(30, np.arange(60) / fps + jitter_s).scale == 1
    dropping = np.delete(np.arange(60) / 30 + jitter_s, [7, 8, 30])
    assert recorded_speed(240, dropping).scale == 1 / 8


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
@pytest.mark.parametrize("lead_s", [0.2, 0.7, 600])
def test_key_frames_stamped_in_the_future(tmp_path, name, lead_s):
    def stray(index, packet):
        if packet.is_keyframe and index:
            packet.pts += round(lead_s / packet.time_base)

    plain = write_video(tmp_path / "plain.mp4", ramp(19), fps=20, options={"g": "6", "bf": "0"})
    video = Video(remux(plain, tmp_path / name, stray))
    assert [frame.time_s for frame in video] == pytest.approx(np.arange(19) / 20, abs=1e-3)
    assert len(video.notices) == 1 and "stray" in video.notices[0]


@given(
    st.lists(st.sampled_from([1, 1, 2, 50]), min_size=12, max_size=40),
    st.integers(3, 9),
    st.integers(101, 10**6),
)
def test_strays_go_between_their_neighbours_and_true_gaps_stay(steps, every, lead):
    true = np.cumsum(steps).astype(float)
    strays = np.arange(1, len(true) - 1, every)
    stamps, wanted = true.copy(), true.copy()
    stamps[strays] += lead
    wanted[strays] = (true[strays - 1] + true[strays + 1]) / 2
    for before, after in ((true, true), (stamps, wanted)):
        found = [time for time, _ in without_strays(((s, None) for s in before), lambda: None)]
        assert found == after.tolist()


def as_avi(source, path):
    with av.open(str(source)) as old, av.open(str(path), "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        stream.time_base, stream.codec_context.codec_tag = Fraction(1, 30), "H264"
        annex_b = BitStreamFilterContext("h264_mp4toannexb", old.streams.video[0], stream)
        for whole in old.demux(video=0):
            for packet in annex_b.filter(whole) if whole.size else ():
                packet.stream, packet.time_base = stream, old.streams.video[0].time_base
                new.mux(packet)
    return path


@pytest.mark.parametrize("name", ["keyframe_times.mp4", "a.avi"])
def test_the_real_webcams_key_frames(real_data, tmp_path, name):
    path = real_data / "awkward" / "keyframe_times.mp4"
    with av.open(str(path)) as container:
        true_s = np.array([float(p.dts * p.time_base) for p in container.demux(video=0) if p.size])
    if name == "a.avi":
        path = as_avi(path, tmp_path / name)
    times_s = [frame.time_s for frame in Video(path)]
    assert times_s == pytest.approx(true_s - true_s[0], abs=0.02)


def test_bits_per_pixel(tmp_path):
    raw = write_video(tmp_path / "a.avi", ramp(), codec="rawvideo")
    assert Video(raw).facts.bits_per_pixel == 24
    assert 0 < Video(write_video(tmp_path / "a.mp4", ramp())).facts.bits_per_pixel < 1
    assert Video(ramp(), fps=30).facts.bits_per_pixel is None
