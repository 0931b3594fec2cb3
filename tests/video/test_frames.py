import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.frames import MAX_FRAME_GAP_S, face_runs


def test_runs_break_at_unusable_frames_and_at_holes_in_time():
    times_s = np.array([0, 0.1, 0.2, 0.3, 0.4, 2.0, 2.1])
    usable = np.array([1, 1, 0, 1, 1, 1, 1], bool)
    assert face_runs(times_s, usable) == [slice(0, 2), slice(3, 5), slice(5, 7)]


@given(st.lists(st.tuples(st.sampled_from([0.03, 0.4, 0.7]), st.booleans()), max_size=20))
def test_runs_match_a_plain_loop(frames):
    expected = []
    for index, (step_s, usable) in enumerate(frames):
        if usable and expected and expected[-1].stop == index and step_s < MAX_FRAME_GAP_S:
            expected[-1] = slice(expected[-1].start, index + 1)
        elif usable:
            expected.append(slice(index, index + 1))
    times_s = np.cumsum([step_s for step_s, _ in frames])
    assert face_runs(times_s, np.array([usable for _, usable in frames], bool)) == expected
