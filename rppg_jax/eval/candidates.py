"""The rates that a wave could be read as, and the probability of each.

A candidate is a ridge of the spectrogram, so its rate may drift. One multinomial logistic model
weighs the candidates against each other and against "none of them". It is fitted to simulated
pulses and noise by `python -m experiments.benchmarks.interval_calibration --fit`.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from rppg_jax.eval.conditioning import COARSE_HZ, GRID_HZ, coarse_pulse
from rppg_jax.eval.filters import fft_size
from rppg_jax.eval.sampling import Wave, moving_mean, running_median

RATES_HZ = 0.4 * 1.015 ** np.arange(156)  # 24 to 241 bpm
RIDGES, WINDOW_S, HOP_S = 5, 8.0, 1.0
# In a hop, a ridge may move this many steps of `RATES_HZ`, at this cost for each squared step.
MAX_STEPS, STEP_COST = 5, 0.2
# The multiples of a rate at which the spectrum is read. The last two tell of a doubled rate.
ORDERS = np.array([1, 2, 3, 0.5, 1.5])[:, None]
USUAL_BPM, SLOW_BPM, RARITY_COST, LIKELY = 80.0, 38.0, 4.0, 0.1
# The pulse is lost under this share of its usual amplitude. Its rate may then drift by so much.
LOST_SHARE, LOST_BPM = 0.6, 20.0
# Of `Candidate.features`, in their order.
WEIGHTS = (
    *(-7.33, 1.45, 1.16, 0.78, -0.59, -0.56, 2.02, -0.54, -1.22),
    *(-0.75, 2.06, -0.4, 0.72, -0.63, 0.51, 8.78),
)


class Candidate(NamedTuple):
    """A rate, and what speaks for it.

    Attributes:
        drift_bpm: The rate's standard deviation over time, and more if the pulse comes and goes.
        contrast: The log of the power at the rate over the power around it.
        periodicity: The share of all power that lies at the first three harmonics.
        amplitude_variation: The log of the amplitude's coefficient of variation.
        features: The inputs of the logistic model.
    """

    hr_bpm: float
    drift_bpm: float
    seconds: float
    contrast: float
    periodicity: float
    amplitude_variation: float
    features: Float[np.ndarray, "feature"]

    @property
    def width_features(self) -> Float[np.ndarray, "3"]:
        return np.array([1, np.log(self.seconds / 10), min(self.contrast, 4)])


def find_candidates(pulse: Wave) -> tuple[list[Candidate], Float[np.ndarray, "candidate"]]:
    """The candidates of a block of a conditioned wave, best first, and their probabilities."""
    coarse = coarse_pulse(pulse)
    if not np.isfinite(coarse).any():
        return [], np.empty(0)
    candidates = [_candidate(coarse, rates_hz) for rates_hz in _ridges_hz(coarse)]
    odds = np.exp([candidate.features @ WEIGHTS for candidate in candidates])
    chances = odds / (1 + odds.sum())
    # Where all are unlikely, a usual rate is off by less than an odd one, if neither is right.
    rates_bpm = np.array([candidate.hr_bpm for candidate in candidates])
    rarity = RARITY_COST * np.log(rates_bpm / USUAL_BPM) ** 2 * (1 - chances.sum())
    first = np.argmax(chances * np.exp(-rarity))
    # Between likely rates that are no harmonics of one another, the taller peak decides.
    multiples = rates_bpm / rates_bpm[first]
    likely = (chances > LIKELY) & (np.abs(multiples - multiples.round()) > 0.05)
    likely &= rates_bpm[first] > SLOW_BPM
    likely[first] = True
    at_bpm = np.fft.rfftfreq(8192, 1 / (60 * GRID_HZ))
    near = (np.abs(at_bpm - rates_bpm[:, None]) < 5) & (at_bpm > SLOW_BPM)
    heights = near @ np.abs(np.fft.rfft(np.nan_to_num(pulse), 8192)) ** 2
    order = np.argsort(-(heights + 1e-30) * likely)
    return [candidates[at] for at in order], chances[order]


def _ridges_hz(coarse: Wave) -> list[Wave]:
    """The strongest ridges, and half of the first: a fundamental may be too weak to be one."""
    length, hop = round(WINDOW_S * COARSE_HZ), round(HOP_S * COARSE_HZ)
    frames = sliding_window_view(np.pad(np.nan_to_num(coarse), length // 2), length)[::hop]
    first, second = np.abs(frames @ _tones(length)) ** 2
    # A harmonic speaks for a rate only as far as there is power at the rate itself.
    power = first + np.minimum(second, first) / 2
    noise_floor = running_median(power.mean(axis=0), 30) + power.mean() / 2 + 1e-30
    gains = np.log1p(power / noise_floor)
    ridges: list[Wave] = []
    while len(ridges) < RIDGES:
        halve = len(ridges) == 1 and ridges[0].mean() > 2 * RATES_HZ[0]
        ridges.append(ridges[0] / 2 if halve else RATES_HZ[_best_path(gains)])
        gains[np.abs(RATES_HZ - ridges[-1][:, None]) < 0.14 + 0.03 * RATES_HZ] = -10
    at_frames, frames = np.arange(len(coarse)) / hop, np.arange(len(gains))
    return [moving_mean(np.interp(at_frames, frames, each), length / 2) for each in ridges]


def _candidate(coarse: Wave, rates_hz: Wave) -> Candidate:
    seen, wave, rate_hz = np.isfinite(coarse), np.nan_to_num(coarse), rates_hz.mean()
    seconds, beats = seen.sum() / COARSE_HZ, np.cumsum(rates_hz) / COARSE_HZ
    # With time stretched so that the ridge is level, a drifting pulse has sharp peaks.
    steady = np.interp(np.arange(len(wave)), (beats - beats[0]) * COARSE_HZ / rate_hz, wave)
    size = fft_size(max(2 * len(wave), 2048))
    at_hz, power = np.fft.rfftfreq(size, 1 / COARSE_HZ), np.abs(np.fft.rfft(steady, size)) ** 2
    power = power / (power.sum() + 1e-30) + 1e-8
    distance_hz = np.abs(at_hz - ORDERS * rate_hz)
    widths_hz = 0.04 + 0.4 / seconds + 0.015 * ORDERS * rate_hz
    near = distance_hz < widths_hz
    between = np.abs(at_hz - rate_hz * np.maximum(np.round(at_hz / rate_hz), 1)) > widths_hz[0]
    around = (distance_hz < 0.7) & ~near & between & (at_hz > RATES_HZ[0])
    shares = near @ power + 1e-6
    noise = (around @ power + 1e-6) / np.maximum(around.sum(axis=1), 1)
    contrasts = np.log(shares / np.maximum(near.sum(axis=1), 1) / noise).clip(-1, 5)

    # The amplitude and phase of the first two harmonics, over two and a half beats.
    window = np.hanning(min(int(2.5 * COARSE_HZ / rate_hz), len(wave)))
    weight = np.convolve(seen, window, "same")[seen] + 1e-9
    first, second = (
        np.convolve(wave * np.exp(-2j * np.pi * k * beats), window, "same")[seen] / weight
        for k in (1, 2)
    )
    amplitude = np.abs(first) + 1e-30
    locking = abs(np.vdot(second, first**2 / amplitude))
    variation = np.log(amplitude.std() / amplitude.mean() + 0.03)
    findings = [
        1,
        contrasts[0],
        *np.maximum(contrasts[1:], 0),
        locking / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30),
        variation,
        np.log(np.diff(np.log(rates_hz[:: round(COARSE_HZ)])).std() + 0.003),
    ]
    # Where the pulse is lost for a while, the ridge wanders through noise.
    strength = moving_mean(amplitude, WINDOW_S * COARSE_HZ)
    held = strength >= LOST_SHARE * np.quantile(strength, 0.75)
    held_hz = rates_hz[seen][held]
    hr_bpm = 60 * np.average(at_hz, weights=near[0] * power) * held_hz.mean() / rate_hz
    log_rate, periodicity = np.log(hr_bpm / USUAL_BPM), min(float(shares[:3].sum()), 1)
    features = np.r_[
        np.sqrt(min(seconds, 40) / 10) * np.array(findings),  # These weigh more as they last.
        1,
        np.log(periodicity),
        np.log1p(shares[[1, 3]] / shares[0]),
        log_rate**2,
        log_rate * contrasts[0],  # A faster pulse shows more beats in the same time.
        # So slow a wave is breathing, unless it has a pulse's harmonics.
        np.clip((SLOW_BPM - hr_bpm) / 4, 0, 1) * min(np.log(shares[1:3].sum() / shares[0]), 0),
    ]
    drift_bpm = 60 * held_hz.std() + LOST_BPM * (1 - held.mean())
    return Candidate(
        float(hr_bpm), drift_bpm, float(seconds), contrasts[0], periodicity, variation, features
    )


@functools.cache
def _tones(length: int) -> Complex[np.ndarray, "harmonic time rate"]:
    cycles = np.arange(length)[:, None] / COARSE_HZ * RATES_HZ
    return np.hanning(length)[:, None] * np.exp(-2j * np.pi * np.stack([cycles, 2 * cycles]))


def _best_path(gains: Float[np.ndarray, "frame rate"]) -> Int[np.ndarray, "frame"]:
    """Viterbi's path: the most gain, less the cost of its steps."""
    steps, rates = np.arange(-MAX_STEPS, MAX_STEPS + 1), np.arange(gains.shape[1])
    sources = np.clip(rates[:, None] + steps, 0, rates[-1])
    total, parents = gains[0], []
    for gain in gains[1:]:
        offers = total[sources] - STEP_COST * steps**2
        best = offers.argmax(axis=1)
        total = gain + offers[rates, best]
        parents.append(sources[rates, best])
    path = [total.argmax()]
    for parent in reversed(parents):
        path.append(parent[path[-1]])
    return np.array(path[::-1])
