import cv2
import numpy as np
import pytest

from rppg_jax.video.resize import resize


@pytest.mark.parametrize("size", [(36, 36), (32, 20), (8, 8), (70, 150)])
def test_cubic_is_opencvs(size):
    frames = np.random.default_rng(0).integers(0, 256, (2, 64, 128, 3), np.uint8)
    expected = [cv2.resize(f / 255, size[::-1], interpolation=cv2.INTER_CUBIC) for f in frames]
    np.testing.assert_allclose(resize(frames, *size, "cubic"), np.clip(expected, 0, 1), atol=2e-5)
