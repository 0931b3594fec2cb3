import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.report import figures, statistics
from rppg_jax.report.breakdown import breakdowns
from tests.report.results import entry_of, scores_of


def test_intervals_match_scipy():
    rng = np.random.default_rng(0)
    true, errors = rng.uniform(50, 120, 60), rng.normal(1, 6, 60)
    ours = statistics.rate_estimates(scores_of(errors, true), "video", seed=0)[:4]

    def all_four(read, true, axis):
        error = read - true
        r = scipy.stats.pearsonr(read, true, axis=axis).statistic
        return np.array([abs(error).mean(axis), np.sqrt((error**2).mean(axis)), error.std(axis), r])

    theirs = scipy.stats.bootstrap(
        (true + errors, true), all_four, paired=True, method="percentile", random_state=rng
    ).confidence_interval
    for estimate, low, high in zip(ours, theirs.low, theirs.high, strict=True):
        assert estimate[1:] == pytest.approx((low, high), abs=0.05 * (high - low))


def test_subjects_are_resampled_whole():
    """Ten copies of each recording tell no more: the interval is that of 200 values, not 2000."""
    errors = np.random.default_rng(1).uniform(0, 10, 200)
    copied = scores_of(np.repeat(errors, 10), subjects=np.repeat(range(200), 10))
    value, low, high = statistics.mae_bpm(copied.recordings, seed=0)
    assert value == pytest.approx(errors.mean())
    assert (high - low) / 2 == pytest.approx(1.96 * errors.std() / np.sqrt(200), rel=0.05)


def test_the_seed_decides_the_draws():
    rows = scores_of(np.sqrt(np.arange(20.0))).recordings
    assert statistics.mae_bpm(rows, 1) == statistics.mae_bpm(rows, 1) != statistics.mae_bpm(rows, 2)


@given(
    st.lists(
        st.tuples(st.integers(-30, 30) | st.just(np.nan), st.integers(45, 170), st.integers(0, 3)),
        max_size=12,
    ),
    st.booleans(),
)
def test_values_are_those_of_metrics(rows, per_window):
    scores = scores_of(*np.reshape(rows, (-1, 3)).astype(float).T)
    estimates = statistics.rate_estimates(scores, "window" if per_window else "video", seed=0)
    errors = scores.window if per_window else scores.video
    expected = [getattr(errors, name) for name in estimates._fields]
    assert [each.value for each in estimates] == pytest.approx(expected, abs=1e-5, nan_ok=True)


def test_one_subject_has_no_interval():
    value, low, high = statistics.mae_bpm(scores_of([1, -3], subjects="aa").recordings, 0)
    assert value == 2 and np.isnan([low, high]).all()


def test_limits_lie_at_1_96_sd_and_are_drawn_there():
    scores = scores_of([-1.0, 2.0, 5.0], true=[60, 70, 80])  # A mean of 2 and a sample SD of 3.
    expected = pytest.approx([2, -3.88, 7.88])
    assert list(statistics.limits_of_agreement(scores)) == expected
    scatter, differences = figures.agreement_figures([entry_of(scores)])[0].axes
    assert [line.get_ydata()[0] for line in differences.lines] == expected
    assert scatter.collections[0].get_offsets().tolist() == [[60, 59], [70, 72], [80, 85]]
    assert differences.collections[0].get_offsets().tolist() == [[59.5, -1], [71, 2], [82.5, 5]]


def test_pairing_finds_a_small_gap_among_large_errors():
    errors = np.random.default_rng(2).uniform(1, 30, 20)
    first, second = scores_of(errors), scores_of(np.r_[-errors[:-1] - 0.5, np.nan])
    found = statistics.paired_difference(entry_of(first), entry_of(second), seed=0)
    assert found.mae_bpm == pytest.approx((0.5, 0.5, 0.5)) and found.recordings == 19
    assert statistics.paired_difference(entry_of(first), entry_of(second, b"other"), 0) is None


@pytest.mark.parametrize(("results", "pairs"), [(1, 0), (6, 15), (9, 8)])
def test_many_results_are_paired_with_the_first(results, pairs):
    assert len(statistics.paired_differences([entry_of(scores_of([1, 2]))] * results, 0)) == pairs


def test_errors_by_attribute():
    errors = np.arange(16.0)
    scores = scores_of(errors, tone=[10] * 8 + [2] * 8, lux=errors.tolist(), camera="a" * 16)
    (tone,) = breakdowns([entry_of(scores)], (), seed=0)
    (lux,) = breakdowns([entry_of(scores)], ["lux"], seed=0)

    def maes(breakdown):
        return [(name, cells[0].mae_bpm.value) for name, cells in breakdown.groups.items()]

    *alone, both = breakdowns([entry_of(scores)], ["tone", "lux"], seed=0)
    assert [each.name for each in (*alone, both)] == ["tone", "lux", "tone, lux"]
    assert maes(both) == [
        ("2, 7.5 to 11.25", 9.5),
        ("2, 11.25 and over", 13.5),
        ("10, under 3.75", 1.5),
        ("10, 3.75 to 7.5", 5.5),
    ]
    assert maes(tone) == [("2", 11.5), ("10", 3.5)]
    assert maes(lux) == [
        ("under 3.75", 1.5),
        ("3.75 to 7.5", 5.5),
        ("7.5 to 11.25", 9.5),
        ("11.25 and over", 13.5),
    ]
