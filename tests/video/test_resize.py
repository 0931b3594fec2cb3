import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.resize import Box, area_crop, area_resize

sizes = st.integers(1, 13)


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def block_means(frames, height, width):
    """Blow the frames up until whole blocks fit, then average the blocks."""
    *batch, rows, columns, channels = frames.shape
    large = frames.repeat(height, -3).repeat(width, -2) / 255
    return large.reshape(*batch, height, rows, width, columns, channels).mean((-4, -2))


@given(sizes, sizes, sizes, sizes, st.sampled_from([(), (2,), (2, 3)]), st.integers(1, 4))
def test_resize_is_the_exact_area_mean(rows, columns, height, width, batch, channels):
    frames = noise(*batch, rows, columns, channels)
    expected = block_means(frames, height, width)
    for given_as in (frames, frames / 255):
        resized = area_resize(given_as, height, width)
        assert resized.dtype == np.float32
        np.testing.assert_allclose(resized, expected, atol=1e-6)


@given(st.integers(-20, 50), st.integers(-20, 50), st.integers(1, 30), sizes, sizes)
def test_crop_is_exact_for_a_box_in_quarter_pixels_even_off_the_frame(left, top, side, h, w):
    frame = noise(9, 11, 3)
    quarters = np.pad(frame.repeat(4, 0).repeat(4, 1), ((50, 50), (50, 50), (0, 0)), "edge")
    expected = block_means(quarters[top + 50 :, left + 50 :][:side, :side], h, w)
    box = Box(left / 4, top / 4, side / 4, side / 4)
    np.testing.assert_allclose(area_crop(frame, box, h, w), expected, atol=1e-6)


def test_one_grey_level_in_one_pixel_of_a_long_clip_survives():
    clip = np.full((40, 128, 128, 3), 200, np.uint8)
    clip[37, 5, 5, 1] += 1
    change = area_resize(clip, 8, 8) - area_resize(clip[0], 8, 8)
    assert np.argwhere(change).tolist() == [[37, 0, 0, 1]]
    assert change.max() == pytest.approx(1 / 255 / 256, rel=0.01)


@pytest.mark.parametrize("size", [1, 7, 36])
def test_white_neither_overflows_nor_passes_one(size):
    resized = area_resize(np.full((600, 600, 1), 255, np.uint8), size, size)
    assert 1 - 1e-5 < resized.min() <= resized.max() <= 1


def test_empty_clip_and_wrong_dtype():
    assert area_resize(noise(0, 4, 4, 3), 2, 2).shape == (0, 2, 2, 3)
    with pytest.raises(ValueError, match="int64"):
        area_resize(np.zeros((4, 4, 3), np.int64), 2, 2)


def test_the_numpy_modules_load_no_video_library():
    code = (
        "import sys; from rppg_jax.video import frames, resize, retime, detectors;"
        "sys.exit(bool({'av', 'cv2', 'mediapipe', 'jax'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
