"""Follow a rate that drifts, and redraw the wave as if it did not."""

import functools

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from rppg_jax.eval.conditioning import COARSE_HZ
from rppg_jax.eval.sampling import Wave, moving_mean

RATES_HZ = 0.55 * 1.01 ** np.arange(200)  # 33 to 239 bpm
WINDOW_S, HOP_S = 6.0, 1.0
# The rate may move this many steps of 1% in a hop, at this cost for each squared step.
MAX_STEPS, STEP_COST = 8, 0.07
SMOOTHING_S = 4.0
# The pulse is lost where its share of the power falls this far below what it usually is.
LOST_SHARE, LOST_S = 0.4, 8.0


def follow_rate_bpm(coarse: Wave) -> Wave:
    """The rate at each sample of what `coarse_pulse` returns: the best path through its spectra."""
    length, hop = round(WINDOW_S * COARSE_HZ), round(HOP_S * COARSE_HZ)
    frames = sliding_window_view(np.pad(np.nan_to_num(coarse), length // 2), length)[::hop]
    first, second = np.abs(frames @ _tones(length)) ** 2
    # A harmonic speaks for a rate only as far as there is power at the rate itself.
    power = first + np.minimum(second, first) / 2
    path = _best_path(np.log(power / (power.mean() + 1e-30) + 1))
    rates_hz = np.interp(np.arange(len(coarse)), hop * np.arange(len(path)), RATES_HZ[path])
    return 60 * moving_mean(rates_hz, SMOOTHING_S * COARSE_HZ)


def steadied(coarse: Wave, rates_bpm: Wave) -> Wave:
    """The wave with its time stretched, so that a pulse at `rates_bpm` keeps to their mean."""
    elapsed = np.cumsum(rates_bpm / rates_bpm.mean())
    return np.interp(np.arange(len(coarse)), elapsed - elapsed[0], coarse)


def holds_pulse(coarse: Wave, rates_bpm: Wave) -> Bool[np.ndarray, "time"]:
    """Where the path follows a pulse, and does not merely wander through noise."""
    wave = np.nan_to_num(coarse)
    unwound = wave * np.exp(-2j * np.pi * np.cumsum(rates_bpm) / 60 / COARSE_HZ)
    power = np.abs(moving_mean(unwound, WINDOW_S / 2 * COARSE_HZ)) ** 2
    power, total = (moving_mean(each, LOST_S * COARSE_HZ) for each in (power, wave**2))
    shares, seen = power / (total + 1e-30), np.isfinite(coarse)
    return seen & (shares >= LOST_SHARE * np.quantile(shares[seen], 0.75))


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
