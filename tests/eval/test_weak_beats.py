import numpy as np
import pytest

from rppg_jax.eval import measure_vitals
from tests.eval.pulses import beat_wave
from tests.eval.test_rhythm import assert_called_irregular


@pytest.mark.parametrize(
    ("rate_bpm", "coupling", "size"),
    [(72, 0.55, 0.6), (72, 0.65, 0.3), (95, 0.65, 0.45), (95, 0.8, 0.3), (120, 0.55, 1)],
)
def test_bigeminy_whose_second_beat_is_weak_or_very_early(rate_bpm, coupling, size):
    times_s, pairs = np.arange(1500) / 50, np.arange(rate_bpm // 4 + 1)
    beats_s = np.c_[2 * pairs, 2 * pairs + coupling].ravel() * 60 / rate_bpm
    wave = beat_wave(times_s, beats_s, echo=0.2, sizes=np.tile([1, size], len(pairs)))
    assert_called_irregular(measure_vitals(times_s, wave), rate_bpm)
