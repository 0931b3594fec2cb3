"""The simulated waves that the benchmarks use."""

from experiments.benchmarks.interval_pulses import (
    NOISES,
    beat_times,
    beat_wave,
    coloured,
    hard_pulse,
    tones,
)

__all__ = ["NOISES", "beat_times", "beat_wave", "coloured", "hard_pulse", "tones"]
