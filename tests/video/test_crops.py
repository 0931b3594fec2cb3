import tracemalloc

import numpy as np
import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video import crops
from rppg_jax.video.crops import BLOCK_FRAMES, face_crops
from rppg_jax.video.resize import area_resize
from tests.support.videos import FaceScene, draw_face, write_face_video


def track(source, detector, **options):
    """Each frame's time, whether it has a face, and its box's centre and side."""
    frames = list(face_crops(source, 4, 4, detector=detector, **options).frames())
    boxes = [(*frame.box.centre, frame.box.width) for frame in frames]
    times_s, _, has_face, _ = zip(*frames, strict=True)
    return np.array(times_s), np.array(has_face), np.array(boxes)


def track_scene(scene, detector):
    times_s, has_face, boxes = track(scene.frames(), detector, fps=scene.fps)
    return times_s, has_face, boxes, boxes[:, :2] - [scene.centre(t) for t in times_s]


def test_blocks_hold_every_frame_and_the_planted_pulse(tmp_path, detector):
    scene = {"seconds": 4, "fps": 20, "hr_bpm": 90}
    path = write_face_video(tmp_path / "a.avi", **scene)
    blocks = list(face_crops(path, 8, 6, detector=detector))
    assert max(len(block.times_s) for block in blocks) == BLOCK_FRAMES
    times_s, pixels, has_face = map(np.concatenate, zip(*blocks, strict=True))
    assert pixels.shape == (80, 8, 6, 3) and pixels.dtype == np.float32 and has_face.all()
    np.testing.assert_allclose(times_s, np.arange(80) / 20)
    assert np.corrcoef(-pixels[..., 1].mean((1, 2)), FaceScene(**scene).pulse)[0, 1] > 0.97


def test_a_still_head_has_a_still_box_with_the_agreed_framing(detector):
    _, has_face, boxes, misses = track_scene(FaceScene(seconds=4, fps=15, noise=4), detector)
    assert has_face.all() and np.ptp(boxes, axis=0).max() < 1e-6
    assert np.abs(misses).max() < 0.05 * 80 and boxes[0, 2] == pytest.approx(80, rel=0.08)


def test_a_moving_head_is_followed_smoothly(detector):
    scene = FaceScene(seconds=5, fps=15, motion=30)
    _, has_face, boxes, misses = track_scene(scene, detector)
    assert has_face.all() and np.abs(misses - misses.mean(0))[5:-5].max() < 0.05 * 80
    assert np.abs(np.diff(boxes, 2, axis=0)).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("look_ahead_bytes", [10**8, 600_000], ids=["usual", "as for 4K"])
def test_short_gaps_are_bridged_and_long_ones_marked(detector, monkeypatch, look_ahead_bytes):
    monkeypatch.setattr(crops, "_LOOK_AHEAD_BYTES", look_ahead_bytes)
    scene = FaceScene(seconds=7, fps=15, no_face=[(0.9, 1.9), (3, 5)])
    times_s, has_face, boxes, _ = track_scene(scene, detector)
    gap = (times_s >= 3) & (times_s < 5)
    assert has_face[(times_s < 2.8) | (times_s > 5.2)].all() and not has_face[gap].any()
    assert np.abs(boxes[gap] - boxes[has_face & (times_s < 3)][-1]).max() < 1


def test_the_box_never_goes_to_a_larger_newcomer(detector):
    def frame(time_s):
        ours = draw_face((200, 120), (60 if not 2 <= time_s < 5 else 900, 100), 60)
        other = draw_face((200, 200), (100 if time_s > 1 else 900, 100), 110)
        return np.hstack([ours, other]) / 255

    times_s, has_face, boxes = track(map(frame, np.arange(35) / 5), detector, fps=5)
    assert has_face.tolist() == ((times_s < 2) | (times_s >= 5)).tolist()
    assert np.abs(boxes[:, 0] - 60).max() < 6


def test_a_face_that_returns_elsewhere_is_taken_up_with_a_notice(detector, capsys):
    scene = FaceScene(seconds=4, fps=5, size=(160, 320), motion=lambda t: (-80 if t < 1 else 80, 0))
    times_s, has_face, _, misses = track_scene(scene, detector)
    assert has_face[times_s > 2.5].all() and np.abs(misses[has_face]).max() < 8
    assert "another person" in capsys.readouterr().err


@pytest.mark.slow
def test_a_small_face_in_a_large_frame(detector):
    frame = draw_face((720, 1280), (1000, 200), 48).astype(np.uint8)
    _, has_face, boxes = track([frame] * 4, detector, fps=5)
    assert has_face.all() and boxes[0] == pytest.approx((1000, 200, 48), abs=5)


def test_a_dim_grey_face_in_one_channel(detector):
    frames = [frame // 6 for frame in FaceScene(seconds=1, fps=5, grey=True).frames()]
    [block] = face_crops(frames, 8, 8, detector=detector, channels=1, fps=5)
    assert block.pixels.shape == (5, 8, 8, 1) and block.has_face.all()


def test_a_face_seen_for_a_moment_does_not_count(detector):
    scene = FaceScene(seconds=2, fps=5, no_face=[(0, 0.5), (0.9, 2)])
    assert not track_scene(scene, detector)[1].any()


def test_no_detector_gives_the_whole_frame():
    clip = np.random.default_rng(0).integers(0, 256, (3, 20, 30, 3), np.uint8)
    [block] = face_crops(clip, 8, 8, detector="none", fps=30)
    np.testing.assert_allclose(block.pixels, area_resize(clip, 8, 8), atol=1e-6)
    assert block.has_face.all()


@pytest.mark.parametrize("options", [{"height": 0}, {"width": 10**6}, {"channels": 2}])
def test_impossible_crops(options):
    with pytest.raises(InputError, match="must be"):
        face_crops([], **{"height": 8, "width": 8} | options)


def test_memory_does_not_grow_with_length(monkeypatch):
    class StillDetector:
        def scan(self, picture, _):
            return [picture.whole]

        near = scan

    def peak_bytes(count):
        frames = (np.zeros((16, 16), np.uint8) for _ in range(count))
        tracemalloc.start()
        seen = sum(b.has_face.sum() for b in face_crops(frames, 8, 8, detector="haar", fps=5))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert seen == count
        return peak

    monkeypatch.setattr(crops, "load_detector", lambda _: StillDetector())
    assert peak_bytes(600) < 1.5 * peak_bytes(100)


@pytest.mark.slow
def test_real_clips_without_a_face_and_with_one_that_leaves(real_data, detector):
    assert not track(real_data / "videos" / "no_face.mp4", detector)[1].any()
    times_s, has_face, _ = track(real_data / "videos" / "face_leaves.mov", detector)
    assert has_face[times_s < 2].all() and not has_face[times_s > 2.5].any()


def test_both_detectors_frame_a_real_face_alike(real_data, face_model):
    path = real_data / "videos" / "too_short.mp4"
    haar, blaze = (track(path, name)[2].mean(0) for name in ("haar", "mediapipe"))
    assert np.abs(haar - blaze).max() < 0.05 * blaze[2]
