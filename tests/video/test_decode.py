import select
import socket
import struct
import wave
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video.decode import Video
from tests.support.videos import write_video

COLOURS = np.array([[(200, 140, 110), (40, 90, 200)], [(60, 180, 70), (128, 128, 128)]], np.uint8)
QUARTERS = COLOURS.repeat(32, 0).repeat(48, 1)


def ramp(count=20):
    """Frames that tell their own number."""
    return [np.full((32, 48, 3), 20 + 10 * index, np.uint8) for index in range(count)]


def read(source, **options):
    """The times of a ramp's frames, and their numbers."""
    frames = list(Video(source, **options))
    levels = [picture.crop(picture.whole, 1, 1, 1).item() * 255 for _, picture in frames]
    return [time_s for time_s, _ in frames], [round((level - 20) / 10) for level in levels]


def first_quarters(source, **options):
    picture = next(iter(Video(source, **options))).picture
    return picture.crop(picture.whole, 6, 6)[1::3, 1::3] * 255


def write_images(folder, names):
    for name, frame in zip(names, ramp(len(names)), strict=True):
        cv2.imwrite(str(folder / name), frame)
    return folder


@pytest.mark.parametrize(
    ("name", "codec", "options", "lossy"),
    [
        ("a.avi", "libx264", {"bf": "3", "b_strategy": "0"}, True),
        ("a.avi", "mpeg4", {"bf": "2", "qmax": "2"}, True),
        ("a.mp4", "libx264", {"bf": "3", "b_strategy": "0"}, True),
        ("a.ts", "libx264", {}, True),
        ("a.h264", "libx264", {}, True),
        ("a.mp4", "libx264", {"qp": "0"}, False),
        ("a.webm", "libvpx", {}, True),
        ("http:a %d.mkv", "ffv1", {}, False),
        ("a.avi", "rawvideo", {}, False),
    ],
)
def test_frames_come_in_order_at_their_times(tmp_path, capsys, name, codec, options, lossy):
    path = write_video(tmp_path / name, ramp(), fps=20, codec=codec, options=options)
    times_s, numbers = read(path)
    assert numbers == list(range(20))
    assert times_s == pytest.approx(np.arange(20) / 20, abs=1e-3) and times_s[0] == 0
    facts = Video(path).facts
    assert (facts.width, facts.height, facts.declared_fps, facts.lossy) == (48, 32, 20, lossy)
    assert bool(capsys.readouterr().err) == name.endswith(".h264")  # It alone has no times.


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_variable_rate(tmp_path, name):
    times_s = np.array([0, 0.03, 0.07, 0.5, 0.52, 1.9])
    video = Video(write_video(tmp_path / name, ramp(6), times_s=times_s + 2))
    assert [frame.time_s for frame in video] == pytest.approx(times_s, abs=1e-3)
    assert not video.notices


def test_the_callers_rate_or_times_win(tmp_path, capsys):
    path = write_video(tmp_path / "a.avi", ramp(4))
    assert read(path, fps=10)[0] == pytest.approx([0, 0.1, 0.2, 0.3])
    assert read(path, times_s=[7, 7.1, 7.3, 7.4])[0] == pytest.approx([7, 7.1, 7.3, 7.4])
    assert not capsys.readouterr().err
    assert read(path, times_s=[7, 7.1, 7.2])[0] == pytest.approx([7, 7.1, 7.2, 7.3])
    assert "4 frames but 3 frame times" in capsys.readouterr().err


@pytest.mark.parametrize(
    "pix_fmt",
    [
        "yuv420p",
        "yuv422p",
        "yuv444p",
        "yuv420p10le",
        "yuv444p16le",
        "yuva420p",
        "gbrp",
        "gbrp12le",
        "bgr24",
        "rgb24",
        "bgra",
        "argb",
        "rgb48le",
        "rgb48be",
        "yuyv422",
        "uyvy422",
        "nv12",
        "yuv420p10be",
    ],
)
def test_pixel_formats_give_the_colours_put_in(tmp_path, pix_fmt):
    path = write_video(tmp_path / "a.nut", [QUARTERS] * 2, codec="rawvideo", pix_fmt=pix_fmt)
    tolerance = 3 if pix_fmt == "yuyv422" else 1.5  # FFmpeg truncates when it writes this one.
    np.testing.assert_allclose(first_quarters(path), COLOURS, atol=tolerance)


def test_full_range_jpeg(tmp_path):
    path = write_video(tmp_path / "a.avi", [QUARTERS] * 2, codec="mjpeg", pix_fmt="yuvj420p")
    np.testing.assert_allclose(first_quarters(path), COLOURS, atol=2)


@pytest.mark.parametrize(
    ("name", "pix_fmt"),
    [("a.mkv", "gray"), ("a.avi", "gray"), ("a.mkv", "gray16le"), ("a.mp4", "gray")],
)
def test_grey(tmp_path, name, pix_fmt):
    path = write_video(tmp_path / name, [QUARTERS[..., 0]] * 2, pix_fmt=pix_fmt)
    np.testing.assert_allclose(first_quarters(path), COLOURS[..., [0, 0, 0]], atol=1)


def write_tagged(path, planes, tag):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 30, options={"qp": "0"})
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *planes.shape[1:], "yuv444p"
        tag(stream)
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv444p")))
        container.mux(stream.encode())
    return path


def test_bt709_is_converted_by_the_standards_formula_without_rounding(tmp_path):
    planes = np.array([120, 110, 150], np.uint8)[:, None, None] * np.ones((16, 16), np.uint8)
    path = write_tagged(
        tmp_path / "a.mp4", planes, lambda s: setattr(s.codec_context, "colorspace", 1)
    )
    y, u, v = (120 - 16) / 219, (110 - 128) / 224, (150 - 128) / 224
    expected = np.array([y + 1.5748 * v, y - 0.187324 * u - 0.468124 * v, y + 1.8556 * u])
    np.testing.assert_allclose(first_quarters(path)[0, 0], expected * 255, atol=1e-3)


def test_non_square_pixels_and_mirroring(tmp_path):
    def tag(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        stream.set_display_rotation(0, hflip=True)

    planes = np.full((3, 16, 32), 128, np.uint8)
    planes[0, :8, :16] = 235
    path = write_tagged(tmp_path / "a.mp4", planes, tag)
    assert (Video(path).facts.width, Video(path).facts.height) == (64, 16)
    assert (first_quarters(path)[..., 0] > 250).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("rotation", [90, 180, 270])
def test_rotation(tmp_path, rotation):
    path = write_video(tmp_path / "a.mp4", [QUARTERS] * 2, rotation=rotation)
    assert (Video(path).facts.width, Video(path).facts.height) == (96, 64)
    np.testing.assert_allclose(first_quarters(path), COLOURS, atol=3)


def test_uncompressed_avi_stored_bottom_up(tmp_path):
    path = write_video(tmp_path / "a.avi", [QUARTERS[::-1]] * 2, codec="rawvideo")
    path.write_bytes(path.read_bytes().replace(*(struct.pack("<ii", 96, h) for h in (-64, 64))))
    np.testing.assert_allclose(first_quarters(path), COLOURS, atol=1e-3)


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_a_cut_off_file_keeps_its_whole_frames_and_says_so(tmp_path, name):
    frames = np.random.default_rng(0).integers(0, 256, (40, 32, 48, 3), np.uint8)
    path = write_video(tmp_path / name, frames)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 49 // 100])
    heard = []
    video = Video(path, notify=heard.append)
    decoded = [picture.crop(picture.whole, 32, 48) * 255 for _, picture in video]
    assert 17 <= len(decoded) <= 20
    np.testing.assert_allclose(decoded, frames[: len(decoded)], atol=1e-3)
    assert heard == [f"{path}: {video.notices[0]}"] and "cut off" in heard[0]


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [("a.avi", "mjpeg", "yuvj420p"), ("a.avi", "libx264", None), ("a.mp4", "libx264", None)],
)
def test_a_damaged_frame_shifts_no_other(tmp_path, monkeypatch, threads, name, codec, pix_fmt):
    monkeypatch.setattr("rppg_jax.video.container.MAX_THREADS", threads)
    path = write_video(tmp_path / name, ramp(), codec=codec, pix_fmt=pix_fmt, options={"g": "1"})
    with av.open(str(path)) as container:
        ninth = [bytes(packet) for packet in container.demux(video=0)][8]
    path.write_bytes(path.read_bytes().replace(ninth, bytes(len(ninth))))
    kept = [index for index in range(20) if index != 8]
    assert read(path, times_s=np.arange(20)) == (kept, kept)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_image_folder_in_natural_order(tmp_path, suffix):
    write_images(tmp_path, [f"f{index}.{suffix}" for index in range(12)])
    (tmp_path / f"._f3.{suffix}").write_text("a Mac's leftovers")
    assert read(tmp_path, fps=4) == ([index / 4 for index in range(12)], list(range(12)))
    assert Video(tmp_path, fps=4).facts.lossy == (suffix == "jpg")
    with pytest.raises(InputError, match="pass --fps"):
        Video(tmp_path)


def test_images_named_by_their_times(tmp_path):
    write_images(tmp_path, [f"Image{1392643993642815000 + ms * 10**6}.png" for ms in (0, 30, 70)])
    assert read(tmp_path)[0] == pytest.approx([0, 0.03, 0.07], abs=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        lambda ms: f"{ms / 1000:g}",
        lambda ms: f"frame_{1_700_000_000 + ms / 1000}s",
        lambda ms: f"{ms + 0.5}ms",
        lambda ms: str(1_700_000_000_000 + ms),
        lambda ms: str(638_452_308_300_000_000 + 10**4 * ms),
    ],
)
def test_images_named_by_decimals_or_dates(tmp_path, name):
    times_ms = [0, 33, 67, 100, 133, 200, 1000]
    times_s, order = read(write_images(tmp_path, [f"{name(ms)}.png" for ms in times_ms]))
    assert (times_s, order) == (pytest.approx(np.divide(times_ms, 1000), abs=1e-4), [*range(7)])


@pytest.mark.parametrize(("name", "stride"), [("{}", 1), ("s2_{:04}_rgb", 1), ("{}", 5)])
def test_gaps_in_frame_numbers_are_gaps_in_time(tmp_path, capsys, name, stride):
    slots = [0, 1, 3, 4, 6, 7, 11]
    write_images(tmp_path, [f"{name.format(7 + stride * slot)}.png" for slot in slots])
    assert read(tmp_path, fps=1) == (slots, [*range(7)])
    assert "skips 5 frame(s)" in capsys.readouterr().err


def test_a_damaged_image_keeps_its_place_in_time(tmp_path, capsys):
    write_images(tmp_path, [f"{index}.png" for index in range(4)])
    (tmp_path / "1.png").write_text("no image")
    assert read(tmp_path, fps=1) == ([0, 2, 3], [0, 2, 3])
    assert "1.png" in capsys.readouterr().err


def test_sixteen_bit_images_keep_their_depth(tmp_path):
    for index in range(2):
        cv2.imwrite(str(tmp_path / f"{index}.png"), np.full((8, 8), 30001, np.uint16))
    np.testing.assert_allclose(first_quarters(tmp_path, fps=1), 30001 / 257, atol=1e-3)


def test_arrays_of_any_kind_even_in_one_reused_buffer():
    def refilled(buffer):
        for frame in ramp(3):
            buffer[:] = frame
            yield buffer

    clip = np.array(ramp(3))
    for source in (ramp(3), clip, clip / 255, clip[..., 0], refilled(clip[0].copy())):
        assert read(source, fps=2) == ([0, 0.5, 1], [0, 1, 2])


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ([], {"fps": 30}, "no frames"),
        (ramp(2), {}, "pass --fps"),
        (ramp(2), {"fps": 0}, "must be from"),
        (ramp(2), {"fps": np.nan}, "must be from"),
        (ramp(2), {"times_s": [0, np.nan]}, "finite"),
        (ramp(2), {"fps": 30, "times_s": [0, 1]}, "only one"),
        (np.array(ramp(2), float), {"fps": 30}, "float in 0..1"),
        (np.zeros((2, 3, 8, 8)), {"fps": 30}, "shape"),
        ([np.zeros((8, 8)), np.zeros((8, 9))], {"fps": 30}, "differ in size"),
        ([np.broadcast_to(np.uint8(0), (9000, 9000))], {"fps": 30}, "8192"),
    ],
)
def test_bad_arrays_and_arguments(source, options, cause):
    with pytest.raises(InputError, match=cause):
        list(Video(source, **options))


def write_sound(path):
    with wave.open(str(path), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))


def write_still(path):
    path.write_bytes(cv2.imencode(".png", QUARTERS)[1])


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.mp4", lambda path: None, "no such file"),
        ("a.mp4", lambda path: path.touch(), "empty"),
        ("a.mp4", lambda path: path.write_text("words " * 500), "not a video"),
        ("a.txt", lambda path: path.write_text("words " * 500), "not a video"),
        ("a.wav", write_sound, "sound but no video"),
        ("a.png", write_still, "single image"),
        ("a.mp4", write_still, "single image"),
        ("a.mp4", lambda path: write_video(path, ramp(1)), "single image"),
        ("a", lambda path: path.mkdir(), "no images"),
        ("a.y4m", lambda path: path.write_text("YUV4MPEG2 W9000 H9000 F30:1\nFRAME\n"), "8192"),
    ],
)
def test_bad_files_are_refused_by_cause(tmp_path, capfd, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError) as refusal:
        Video(tmp_path / name)
    assert cause in refusal.value.cause
    assert not capfd.readouterr().err


def test_nothing_but_the_named_file_is_opened(tmp_path):
    write_video(tmp_path / "other.ts", ramp())
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n"
        scripts = {
            "remote.m3u8": playlist.format(url),
            "local.m3u8": playlist.format("other.ts"),
            "concat.mp4": "ffconcat version 1.0\nfile other.ts\n",
        }
        for name, text in scripts.items():
            (tmp_path / name).write_text(text)
            with pytest.raises(InputError, match="playlist"):
                Video(tmp_path / name)
        with pytest.raises(InputError, match="only local files"):
            Video(url)
        assert not select.select([server], [], [], 0)[0]


def test_real_webcam_clip_keeps_the_gaps_in_its_times(real_data):
    path = real_data / "videos" / "dropped_frames.webm"
    with av.open(str(path)) as container:
        stamps_s = [packet.pts / 1000 for packet in container.demux(video=0) if packet.size]
    video = Video(path)
    assert [frame.time_s for frame in video] == pytest.approx(stamps_s)
    assert np.ptp(np.diff(stamps_s)) > 0.03 and not video.notices


def test_a_tag_that_is_not_utf8_does_no_harm(tmp_path):
    path = write_video(tmp_path / "a.avi", np.zeros((5, 16, 16, 3), np.uint8), fps=30)
    content = path.read_bytes()
    assert b"Lavf" in content
    path.write_bytes(content.replace(b"Lavf", b"\xc2\xde\xbc\xff"))
    assert len(list(Video(path))) == 5
