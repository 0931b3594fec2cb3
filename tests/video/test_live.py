import numpy as np
import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video.live import LiveCropper
from rppg_jax.video.resize import area_crop
from tests.support.videos import FaceScene


def test_the_box_follows_without_steps_and_ends_after_the_face_leaves(detector):
    scene = FaceScene(seconds=5, fps=20, motion=15, no_face=[(3, 5)])
    cropper = LiveCropper(8, 8, detector=detector)
    centres = []
    for time_s, frame in zip(scene.frame_times_s, scene.frames(), strict=True):
        box, pixels = cropper.push(frame, 1e9 + time_s)
        assert pixels.shape == (8, 8, 3)
        if time_s < 0.3 or time_s > 4.5:
            assert box is None
        elif 0.5 < time_s < 3:
            np.testing.assert_allclose(pixels, area_crop(frame, box, 8, 8), atol=1e-6)
            assert box.centre == pytest.approx(scene.centre(time_s), abs=10)
            centres.append(box.centre)
    assert np.abs(np.diff(centres, axis=0)).max() < 2.5


def test_times_must_rise():
    cropper, frame = LiveCropper(2, 2, detector="none"), np.zeros((4, 6, 3), np.uint8)
    assert cropper.push(frame, 1.0).box == (0, 0, 6, 4)
    with pytest.raises(InputError, match="must increase"):
        cropper.push(frame, 1.0)
