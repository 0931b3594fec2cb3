"""Simulated pulse waves with known beats, and waves that hold no pulse."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import signal

Wave = Float[np.ndarray, "time"]


def tones(
    rate_bpm: float,
    amplitudes: Sequence[float] = (1.0,),
    seconds: float = 30,
    fs_hz: float = 30,
    noise: float = 0.0,
    seed: int = 0,
) -> tuple[Wave, Wave]:
    """Times, and a steady pulse with these amplitudes of its harmonics."""
    rng = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * fs_hz)) / fs_hz
    phase = 2 * np.pi * rate_bpm / 60 * times_s
    wave = sum(a * np.sin(k * phase + rng.uniform(0, 6.28)) for k, a in enumerate(amplitudes, 1))
    return times_s, wave + noise * rng.standard_normal(len(times_s))


def beat_times(rng: Generator, rate_bpm: float, seconds: float, variability: float = 0.05) -> Wave:
    """Beats that vary with breathing, with a slow wave and at random."""
    period_s = 60 / rate_bpm
    nominal_s = np.arange(-3, seconds + 3, period_s)
    cycles = [np.sin(6.28 * (f * nominal_s + rng.random())) for f in (rng.uniform(0.15, 0.3), 0.08)]
    change = 0.9 * cycles[0] + 0.8 * cycles[1] + 0.5 * rng.standard_normal(len(nominal_s))
    return -3 + np.cumsum(period_s * (1 + variability * change))


def beat_wave(
    times_s: Wave, beats_s: Wave, rise_s: float = 0.05, echo: float = 0.3, sizes: Wave | float = 1.0
) -> Wave:
    """A quick upstroke at each beat, a reflected wave and a slow fall."""
    period_s = np.mean(np.diff(beats_s))
    scale = np.sqrt(period_s)
    since_s = np.clip(times_s[:, None] - beats_s, -1, 6)
    upstroke = 0.5 + 0.5 * np.tanh(since_s / (rise_s * scale))
    reflected = echo * np.exp(-(((since_s - 0.36 * scale) / (0.1 * scale)) ** 2))
    return (sizes * (upstroke * np.exp(-since_s / (0.45 * period_s)) + reflected)).sum(axis=1)


def coloured(rng: Generator, count: int, exponent: float) -> Wave:
    """Unit noise whose power falls as frequency ** -exponent."""
    bins = np.fft.rfft(rng.standard_normal(4 * count))
    noise = np.fft.irfft(bins * np.arange(1, len(bins) + 1) ** (-exponent / 2))[:count]
    return (noise - noise.mean()) / noise.std()


def hard_pulse(
    seed: int, seconds: float = 70, noise: float | None = None
) -> tuple[Wave, Wave, Wave]:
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


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _filtered(wave: Wave, fs_hz: float, low_hz: float, high_hz: float) -> Wave:
    band_hz = [low_hz, min(high_hz, 0.45 * fs_hz)]
    return signal.sosfiltfilt(signal.butter(2, band_hz, "bandpass", fs=fs_hz, output="sos"), wave)


def drifting_beats(rng: Generator, seconds: float) -> Wave:
    """Beats at 26 to 200 bpm that vary with breathing and at random, and drift by up to a third."""
    usual_bpm = np.clip(80 * np.exp(0.3 * rng.normal()), 40, 180)
    period_s = 60 / (usual_bpm if rng.random() < 0.8 else _log_uniform(rng, 26, 200))
    count = round(1.6 * (seconds + 6) / period_s) + 60
    at_s = np.arange(count) * period_s
    breath_hz = rng.uniform(0.12, 0.4) * (1 + 0.15 * coloured(rng, count, 2))
    breathing = np.sin(6.28 * (np.cumsum(breath_hz) * period_s + rng.random()))
    slow = np.sin(6.28 * (rng.uniform(0.05, 0.12) * at_s + rng.random()))
    quick = rng.uniform(0.3, 1.2) * breathing + rng.uniform(0.2, 0.7) * rng.normal(size=count)
    change = _log_uniform(rng, 0.012, 0.07) * (quick + rng.uniform(0.3, 1.5) * slow)
    drift = _log_uniform(rng, 0.01, 0.16) * np.sin(
        6.28 * (at_s / rng.uniform(40, 150) + rng.random())
    )
    steps_s = period_s * np.exp(min(period_s, 1) * change + drift)
    return -3 + np.cumsum(np.clip(steps_s, 0.27, 2.4))


def camera_noise(rng: Generator, times_s: Wave, fs_hz: float) -> Wave:
    """Noise of any colour, of unit size in the pulse band but for its bursts of movement."""
    count = len(times_s)
    noise = coloured(rng, count, rng.uniform(0, 2)) + rng.random() * coloured(rng, count, 0)
    noise /= _filtered(noise, fs_hz, 0.6, 4).std()
    noise *= np.exp(rng.uniform(0, 0.4) * coloured(rng, count, 2.5))
    for at_s in rng.uniform(0, times_s[-1], rng.poisson(times_s[-1] / 25)):
        burst = np.exp(-(((times_s - at_s) / rng.uniform(0.2, 1.5)) ** 2))
        noise += rng.uniform(1, 6) * burst * _filtered(coloured(rng, count, 1), fs_hz, 0.3, 3)
    if rng.random() < 0.4:  # A raw colour trace has drift, sway, breathing, blinks and steps.
        noise += _log_uniform(rng, 1, 8) * coloured(rng, count, rng.uniform(2, 4))
        sway = _filtered(coloured(rng, count, 1), fs_hz, 0.2, rng.uniform(0.6, 1.4))
        noise += _log_uniform(rng, 0.5, 4) * sway / sway.std()
        breaths = np.cumsum(rng.uniform(0.15, 0.45) * np.exp(0.1 * coloured(rng, count, 2))) / fs_hz
        noise += _log_uniform(rng, 0.3, 5) * np.sin(6.28 * breaths + 0.3 * np.sin(6.28 * breaths))
        for at_s in rng.uniform(0, times_s[-1], rng.poisson(times_s[-1] / 8)):
            blink = np.exp(-(((times_s - at_s) / rng.uniform(0.05, 0.3)) ** 2))
            noise += 4 * rng.normal() * (blink if rng.random() < 0.6 else times_s > at_s)
    return noise


def any_pulse(rng: Generator, times_s: Wave, beats_s: Wave) -> Wave:
    """A pulse of the usual shape, with a tall dicrotic wave, or rounded as by a network."""
    kind, period_s = rng.random(), float(np.mean(np.diff(beats_s)))
    if kind < 0.7 or period_s > 1.5:
        rise_s = rng.uniform(0.05, 0.16) / max(period_s, 1) ** 0.5
        return beat_wave(times_s, beats_s, rise_s, rng.uniform(0, 0.35))
    phase = np.interp(times_s, beats_s, np.arange(len(beats_s)))
    if kind < 0.85:
        second = _log_uniform(rng, 0.03, 3)
        return np.sin(6.28 * phase) + second * np.sin(12.56 * phase + rng.uniform(0, 6.28))
    width, delay = rng.uniform(0.09, 0.15), rng.uniform(0.36, 0.52)
    first, second = (np.exp(-((((phase - at) % 1 - 0.5) / width) ** 2)) for at in (0, delay))
    return first + rng.uniform(0.2, 0.55) * second


def camera_pulse(seed: int, seconds: float, pulseless: bool = False) -> tuple[Wave, Wave, Wave]:
    """Times, wave and true beats, as a colour method reads them: from clean to lost in noise."""
    rng = np.random.default_rng([seed, round(seconds)])
    fs_hz = rng.choice([15, 20, 25, 30, 30, 30, 60])
    times_s = np.arange(round(seconds * fs_hz)) / fs_hz
    beats_s = drifting_beats(rng, seconds)
    beats_s = beats_s[beats_s < seconds + 3]
    wave = any_pulse(rng, times_s, beats_s)
    wave = (wave - wave.mean()) / _filtered(wave, fs_hz, 0.6, 4).std()
    wave *= np.exp(rng.uniform(0.05, 0.25) * coloured(rng, len(wave), 2))
    if rng.random() < 0.1:  # The pulse is lost for a while.
        wave *= np.abs(times_s / seconds - rng.random()) > rng.uniform(0.05, 0.3)
    wave = wave * (not pulseless) + _log_uniform(rng, 0.08, 3) * camera_noise(rng, times_s, fs_hz)
    if rng.random() < 0.15:  # Nodding, talking or walking: a rhythm of its own, but a loose one.
        pace_hz = _log_uniform(rng, 0.6, 2.5) * np.exp(0.2 * coloured(rng, len(wave), 1.2))
        size = rng.uniform(0.3, 1) * np.abs(coloured(rng, len(wave), 1.5))
        wave += (not pulseless) * size * np.sin(6.28 * np.cumsum(pace_hz) / fs_hz)
    if rng.random() < 0.5:
        wave = _filtered(wave, fs_hz, rng.uniform(0.5, 0.75), rng.uniform(2.5, 5))
    return times_s, wave, beats_s[(beats_s > 0) & (beats_s < seconds)]


RHYTHMS = ("bigeminy", "trigeminy", "premature beats", "dropped beats", "fibrillation")


def irregular_pulse(
    rhythm: str, seed: int, seconds: float = 60, noise: float = 0.02
) -> tuple[Wave, Wave, Wave]:
    """Times, wave and true beats. An early beat is weaker, as the heart has filled less."""
    rng = np.random.default_rng([seed, RHYTHMS.index(rhythm)])
    period_s = 60 / rng.uniform(55, 100)
    count = round(1.5 * (seconds + 6) / period_s)
    steps = 1 + 0.02 * rng.normal(size=count)
    if rhythm == "fibrillation":
        steps = np.clip(np.exp(rng.uniform(0.17, 0.28) * rng.normal(size=count)), 0.55, 2)
    elif rhythm == "dropped beats":
        steps[rng.integers(4) :: rng.integers(3, 7)] *= 2
    else:
        every = {"bigeminy": 2, "trigeminy": 3}.get(rhythm)
        early = np.cumsum(np.full(count, every) if every else rng.integers(3, 9, count))
        early, by = early[early < count - 1], rng.uniform(0.15, 0.35)
        steps[early] -= by
        steps[early + 1] += by
    beats_s = -3 + period_s * np.cumsum(steps)
    sizes = np.clip(1 + rng.uniform(0.8, 1.6) * (steps - 1), 0.35, 1.1)
    times_s = np.arange(30 * seconds) / 30
    wave = beat_wave(times_s, beats_s, rng.uniform(0.04, 0.08), rng.uniform(0, 0.25), sizes)
    wave += noise * (coloured(rng, len(wave), 0) + coloured(rng, len(wave), 1))
    return times_s, wave, beats_s[(beats_s > 0) & (beats_s < seconds)]


def _band_passed(
    low_hz: float, high_hz: float, exponent: float = 0
) -> Callable[[Generator, int], Wave]:
    sections = signal.butter(2, [low_hz, high_hz], "bandpass", fs=30, output="sos")
    return lambda rng, n: signal.sosfiltfilt(sections, coloured(rng, n + 200, exponent))[100:-100]


def _breathing(rng: Generator, count: int) -> Wave:
    phase = 6.28 * np.cumsum(rng.uniform(0.15, 0.52) * np.exp(0.03 * coloured(rng, count, 2))) / 30
    noise = _log_uniform(rng, 0.003, 0.5) * coloured(rng, count, 1)
    return np.sin(phase + rng.uniform(0, 0.15) * np.sin(phase)) + noise


NOISES: dict[str, Callable[[Generator, int], Wave]] = {
    "white": lambda rng, count: coloured(rng, count, 0),
    "pink": lambda rng, count: coloured(rng, count, 1),
    "random walk": lambda rng, count: coloured(rng, count, 2),
    "white, 0.5 to 3 Hz": _band_passed(0.5, 3.0),
    "white, 0.75 to 2.5 Hz": _band_passed(0.75, 2.5),
    "pink, 0.7 to 3 Hz": _band_passed(0.7, 3.0, exponent=1),
    "breathing": _breathing,
}
