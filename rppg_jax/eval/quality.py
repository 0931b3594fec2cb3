"""How far a wave can be trusted to hold a pulse."""

import numpy as np

from rppg_jax.eval.conditioning import COARSE_HZ
from rppg_jax.eval.sampling import Wave
from rppg_jax.eval.spectrum import power_spectrum

MIN_RELIABLE_S = 8.0
RELIABLE_QUALITY = 0.5
TOP_HZ = 5.0
# With less of its power at the rate itself, a wave is some faster tone, such as lamp flicker.
MIN_FUNDAMENTAL_SHARE = 0.05


def periodicity(coarse: Wave, rate_bpm: float) -> float:
    """The share of power at the rate's first three harmonics, beyond what white noise puts there.

    `coarse` is from `coarse_pulse`. Segments are short, so that a rate may wander a little.
    """
    frequencies_hz, power = power_spectrum(coarse, COARSE_HZ, MIN_RELIABLE_S, taper=False)
    in_band = (frequencies_hz > 0.3) & (frequencies_hz < TOP_HZ)
    frequencies_hz, power = frequencies_hz[in_band], power[in_band]
    harmonic = np.clip(np.round(frequencies_hz / (rate_bpm / 60)), 1, 3)
    centre_hz = harmonic * rate_bpm / 60
    near = np.abs(frequencies_hz - centre_hz) < 0.1 + 0.03 * centre_hz
    if power[near & (harmonic == 1)].sum() <= MIN_FUNDAMENTAL_SHARE * power.sum():
        return 0.0
    return float(max(0, (power[near].sum() / power.sum() - near.mean()) / (1 - near.mean())))


def quality_score(periodicity: float, signal_s: float, rate_bpm: float) -> float:
    """0 for no periodicity, 1 for a perfect one, and one half where noise almost never reaches.

    Noise looks the more periodic the fewer cycles it has, so the bar falls with the duration,
    and rises for rates under 60 bpm.
    `experiments/benchmarks/vitals_accuracy.py --simulated` measures what passes it.
    """
    evidence_s = min(signal_s, 120) * min(rate_bpm / 60, 1)
    bar = min(0.2 + 1.3 / np.sqrt(evidence_s), 0.99)
    return float(np.interp(periodicity, [0, bar, 1], [0, RELIABLE_QUALITY, 1]))
