import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.video.timing import rising_times


def timed(stamps):
    stamped = ((stamp, index) for index, stamp in enumerate(stamps))
    return zip(*rising_times(stamped, 1.0, lambda: None), strict=True)


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        ([5, 6, 9, 9.5], [0, 1, 4, 4.5]),
        ([None] * 7, range(7)),
        ([None, None, 7, 9], [0, 1, 2, 4]),
        ([0, None, None, 3], [0, 1, 2, 3]),
        ([0, 1, 1, 2, 3], [0, 1, 1.5, 2, 3]),
        ([0, 0, 2, 2, 4, 4], range(6)),
        ([0, 0, 9], [0, 1, 9]),
        ([50, 51, 0, 1, 2, 3, 4, 5, 8], [0, 1, 2, 3, 4, 5, 6, 7, 10]),
    ],
)
def test_good_stamps_are_kept_and_bad_ones_repaired(stamps, expected):
    times_s, _ = timed(stamps)
    assert times_s == pytest.approx(list(expected))


@given(st.lists(st.none() | st.integers(-5, 20) | st.floats(-1e4, 1e4), min_size=1, max_size=30))
def test_any_stamps_give_every_item_once_at_rising_times(stamps):
    times_s, items = timed(stamps)
    assert items == tuple(range(len(stamps)))
    assert times_s[0] == pytest.approx(0, abs=1e-9) and (np.diff(times_s) > 0).all()
