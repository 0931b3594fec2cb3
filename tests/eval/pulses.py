"""Simulated pulse waves with known beats, and waves that hold no pulse."""

import numpy as np
from scipy import signal


def tones(rate_bpm, amplitudes=(1.0,), seconds=30, fs_hz=30, noise=0.0, seed=0):
    """Times, and a steady pulse with these amplitudes of its harmonics."""
    rng = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * fs_hz)) / fs_hz
    phase = 2 * np.pi * rate_bpm / 60 * times_s
    wave = sum(a * np.sin(k * phase + rng.uniform(0, 6.28)) for k, a in enumerate(amplitudes, 1))
    return times_s, wave + noise * rng.standard_normal(len(times_s))


def beat_times(rng, rate_bpm, seconds, variability=0.05):
    """Beats that vary with breathing, with a slow wave and at random."""
    period_s = 60 / rate_bpm
    nominal_s = np.arange(-3, seconds + 3, period_s)
    cycles = [np.sin(6.28 * (f * nominal_s + rng.random())) for f in (rng.uniform(0.15, 0.3), 0.08)]
    change = 0.9 * cycles[0] + 0.8 * cycles[1] + 0.5 * rng.standard_normal(len(nominal_s))
    return -3 + np.cumsum(period_s * (1 + variability * change))


def beat_wave(times_s, beats_s, rise_s=0.05, echo=0.3):
    """A quick upstroke at each beat, a reflected wave and a slow fall."""
    period_s = np.mean(np.diff(beats_s))
    scale = np.sqrt(period_s)
    since_s = np.clip(times_s[:, None] - beats_s, -1, 6)
    upstroke = 0.5 + 0.5 * np.tanh(since_s / (rise_s * scale))
    reflected = echo * np.exp(-(((since_s - 0.36 * scale) / (0.1 * scale)) ** 2))
    return (upstroke * np.exp(-since_s / (0.45 * period_s)) + reflected).sum(axis=1)


def coloured(rng, count, exponent):
    """Unit noise whose power falls as frequency ** -exponent."""
    bins = np.fft.rfft(rng.standard_normal(4 * count))
    noise = np.fft.irfft(bins * np.arange(1, len(bins) + 1) ** (-exponent / 2))[:count]
    return (noise - noise.mean()) / noise.std()


def hard_pulse(seed, seconds=70, noise=None):
    """Times, wave and true intervals (ms) of a phone-like recording with every usual fault."""
    rng = np.random.default_rng(seed)
    rate_bpm = rng.uniform(45, 120)
    beats_s = beat_times(rng, rate_bpm, seconds, rng.uniform(0.015, 0.08) * 60 / rate_bpm)
    times_s = np.arange(round(seconds * 30)) / 30
    times_s = times_s[rng.random(len(times_s)) > rng.choice([0, 0.03])]
    count = len(times_s)
    wave = beat_wave(times_s, beats_s, rng.uniform(0.04, 0.09), rng.uniform(0, 0.5))
    breath = np.sin(6.28 * rng.uniform(0.15, 0.35) * times_s)
    wave = wave * (1 + 0.2 * breath) + rng.uniform(0, 0.6) * breath
    noise = np.exp(rng.uniform(np.log(0.01), np.log(0.2))) if noise is None else noise
    wave += noise * (coloured(rng, count, 0) + 2 * coloured(rng, count, 1))
    wave += 2 * coloured(rng, count, 3)
    for at_s in rng.uniform(0, seconds, rng.poisson(seconds / 30)):
        burst = np.exp(-(((times_s - at_s) / rng.uniform(0.3, 1.5)) ** 2))
        wave += (
            burst
            * rng.uniform(1, 5)
            * np.interp(times_s, times_s[::6], rng.normal(size=count)[::6])
        )
    wave += rng.choice([0, 10]) * (times_s > rng.uniform(0, seconds))
    stamps_s = np.sort(times_s + rng.choice([0, 0.008]) * rng.exponential(size=count))
    inside = beats_s[(beats_s > 0) & (beats_s < seconds)]
    return stamps_s, wave, 1000 * np.diff(inside)


def _band_passed(low_hz, high_hz, exponent=0):
    sections = signal.butter(2, [low_hz, high_hz], "bandpass", fs=30, output="sos")
    return lambda rng, n: signal.sosfiltfilt(sections, coloured(rng, n + 200, exponent))[100:-100]


NOISES = {
    "white": lambda rng, count: coloured(rng, count, 0),
    "pink": lambda rng, count: coloured(rng, count, 1),
    "random walk": lambda rng, count: coloured(rng, count, 2),
    "white, 0.5 to 3 Hz": _band_passed(0.5, 3.0),
    "white, 0.75 to 2.5 Hz": _band_passed(0.75, 2.5),
    "pink, 0.7 to 3 Hz": _band_passed(0.7, 3.0, exponent=1),
}
