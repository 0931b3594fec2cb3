import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.resize import Box
from rppg_jax.video.smoothing import BoxPath
from rppg_jax.video.tracking import Detection

LOOKS_S, FRAMES_S = np.arange(41) / 5, np.arange(240) / 30


def smoothed_x(seen_x):
    path = BoxPath()
    path.extend(map(Detection, LOOKS_S, (Box.square(x, 0, 100) for x in seen_x)), np.inf)
    return np.array([path.advance(time_s).centre[0] for time_s in FRAMES_S])


@given(st.integers(0, 999))
def test_a_pixel_of_detector_noise_hardly_moves_the_box(seed):
    noise = np.random.default_rng(seed).uniform(-1, 1, len(LOOKS_S))
    assert np.abs(np.diff(smoothed_x(noise))).max() < 0.02


def test_steady_motion_is_followed_within_a_frame():
    assert np.abs(smoothed_x(60 * LOOKS_S) - 60 * FRAMES_S)[20:-20].max() < 60 / 30
