import numpy as np
import pytest

from data_tools.audit import Example, Shift, fit_weights, measure_offset
from experiments.benchmarks.audit_accuracy import (
    judge,
    read_camera_waves,
    run_trial,
    simulated_case,
)
from tests.data_tools.test_audit_offset import waves


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pos", "chrom"])
def test_planted_offsets_on_real_camera_waves(method, real_data):
    real, rng = read_camera_waves(real_data / "camera_waves", method), np.random.default_rng(0)
    trials = [run_trial(rng, own, own, "delay", 99) for own in real]
    sure = [trial for trial in trials if trial.found.status == "sure"]
    assert len(sure) >= 8 and all(trial.error_s < trial.frame_s for trial in sure)
    for own, other in zip(real, np.roll(np.arange(len(real)), 1), strict=True):
        assert run_trial(rng, own, real[other], "foreign", 99).found.status != "sure"


@pytest.mark.slow
def test_the_confidence_is_the_share_that_is_right():
    trials = [judge(simulated_case(2, number)) for number in range(80)]
    confidences = np.array([trial.found.confidence for trial in trials])
    right = np.array([trial.error_s < 0.1 for trial in trials])
    for low, high in [(0, 0.5), (0.5, 0.9), (0.9, 1)]:
        chosen = (confidences >= low) & (confidences < high)
        chance = np.sqrt(np.sum(confidences[chosen] * (1 - confidences[chosen])))
        assert chosen.sum() >= 12
        assert abs(right[chosen].sum() - confidences[chosen].sum()) < 2.5 * chance


def test_the_threshold_changes_no_confidence():
    arrays = waves(seconds=40, told_s=lambda t: t - 0.3 * (t > 20))
    lax, strict = (measure_offset(*arrays, min_confidence=least) for least in (0.5, 1))
    assert lax.confidence == strict.confidence < 0.5


def test_a_lead_that_wanders_a_little_is_neither_a_jump_nor_a_drift():
    found = measure_offset(*waves(seconds=60, told_s=lambda t: t - 0.7 - 0.03 * np.cos(t / 15)))
    assert (found.status, found.drift_ppm) == ("sure", 0)
    assert found.offset_s == pytest.approx(0.7, abs=1 / 30)


def test_the_fit_learns_how_common_inversion_is():
    def weight_of_inversion(sign):
        arrays = [waves(seed, seconds=12, variability=0.002) for seed in range(3)]
        examples = [Example(t, a, sign * b, Shift(0, 0, sign < 0)) for t, a, b in arrays]
        # With the video's shape turned over too, only the label tells which is inverted.
        examples += [Example(t, -a, sign * b, Shift(0.41, 0, sign < 0)) for t, a, b in arrays]
        return fit_weights(examples)["BEAT_WEIGHTS"][4]

    assert weight_of_inversion(1) < 0 < weight_of_inversion(-1)
