"""Which candidate is right. Each lines the beats up; one alone matches how the beats vary."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from data_tools.audit.candidates import MIN_OVERLAP_S, SAMPLE_EVERY, Pair, Shift, offset_prior
from rppg_jax.eval.conditioning import GRID_HZ
from rppg_jax.eval.filters import fft_size
from rppg_jax.eval.sampling import Wave, moving_mean

WAVE_EVERY = 3  # of a rhythm's samples
WAVE_HZ = GRID_HZ / WAVE_EVERY
# A face rounds off the finger's wave. A short filter takes that up, so it favours no candidate.
TAPS_BEATS = (-0.15, 0.0, 0.15)
# Taking off this much of the sample before favours the upstroke, which times a beat best.
EMPHASIS = 0.85
EMPHASIS_GAIN = 0.53  # on a pulse's amplitude, about
# No face follows a finger more closely than this share of its power; a closer fit is no evidence.
NOISE_FLOOR = 0.003
NOISE_WINDOW_S = 4.0
NOISE_MEMORY_S = 3.0
# The likelihood takes noise for Gaussian and its spectrum for known, and so overstates itself.
TEMPER = 1.6
# A fitted drift can make up for part of a wrong offset.
DRIFT_TEMPER = 1.5
INVERTED_PRIOR = -1.5  # log odds
# A face and a finger differ in shape by nature, so shape can only ever say so much.
MOST_SHAPE_EVIDENCE = 3.0
CLEAR_SHAPE = 0.02


class Weighing(NamedTuple):
    # They sum to one: this takes for granted that one of the candidates is right.
    probabilities: Float[np.ndarray, "candidate"]
    # The most log odds by which a third of the recording prefers another to the likeliest.
    dissent: float


def weigh(pair: Pair, candidates: list[Shift]) -> Weighing:
    """Each candidate's probability, from how much of the video's wave it leaves unexplained."""
    residuals = [_residual(pair, shift) for shift in candidates]
    priors = np.array([_polarity_prior(pair, shift) + offset_prior(shift) for shift in candidates])
    counts = np.isfinite(residuals).sum(axis=1)
    powers = np.nansum(np.square(residuals), axis=1) / np.maximum(counts, 1)
    best = int(np.argmin(np.where(counts >= counts.max() / 2, powers, np.inf)))
    gains = np.array([_gain_by_thirds(rival, residuals[best]) for rival in residuals])
    gains /= TEMPER * (DRIFT_TEMPER if candidates[best].drift else 1)
    log_odds = gains.sum(axis=1) + priors
    odds = np.exp(log_odds - log_odds.max())
    return Weighing(odds / odds.sum(), float((gains - gains[odds.argmax()]).max()))


def _residual(pair: Pair, shift: Shift) -> Wave:
    """The video's wave, less the shifted reference's best likeness to it."""
    video, reference = pair.video, pair.reference
    at_s = shift.applied_to(video.times_s[::WAVE_EVERY])
    taps = reference.at(reference.pulse, at_s[:, None] + np.array(TAPS_BEATS) / reference.rate_hz)
    wave = video.pulse[::WAVE_EVERY]
    known = np.isfinite(wave + taps.sum(axis=1))
    left = wave - taps @ np.linalg.lstsq(taps[known], wave[known])[0]
    return (left[1:] - EMPHASIS * left[:-1]) / EMPHASIS_GAIN


def _gain_by_thirds(rival: Wave, best: Wave) -> Float[np.ndarray, "3"]:
    """The log likelihood of one residual over another, in each third of the recording."""
    # Only where both have data, or the longer overlap would win.
    both = np.isfinite(rival + best)
    rival, best = rival[both], best[both]
    if len(best) < MIN_OVERLAP_S * WAVE_HZ / 2 or np.array_equal(rival, best):
        return np.zeros(3)
    # A burst of motion must not outvote the calm beats.
    local = moving_mean((rival**2 + best**2) / 2, NOISE_WINDOW_S * WAVE_HZ)
    loudness = np.sqrt(local + 0.3 * np.median(local) + NOISE_FLOOR)
    rival, best = rival / loudness, best / loudness
    noise = _noise_along(best, rival - best) + NOISE_FLOOR * WAVE_HZ * np.mean(loudness**-2)
    gains = (rival**2 - best**2) / (-2 * noise)
    return np.array([third.sum() for third in np.array_split(gains, 3)])


def _noise_along(noise: Wave, difference: Wave) -> float:
    """The power of the noise at those frequencies at which two candidates differ."""
    reach = min(round(NOISE_MEMORY_S * WAVE_HZ), len(noise))
    spectra = np.fft.rfft([noise, difference], fft_size(len(noise) + reach))
    of_noise, of_difference = np.fft.irfft(np.abs(spectra) ** 2)[:, :reach] / len(noise)
    shared = of_noise * of_difference / of_difference[0] * (1 - np.arange(reach) / reach)
    return float(2 * shared.sum() - shared[0])


def _polarity_prior(pair: Pair, shift: Shift) -> float:
    """The log probability of its polarity. A beat rises faster than it falls, if upright."""
    theirs = pair.reference.at(pair.reference.shape, shift.applied_to(pair.times_s))
    ours = pair.video.shape[::SAMPLE_EVERY]
    both = np.isfinite(theirs * ours)
    likeness = (theirs[both].mean() * ours[both].mean().conj()).real if both.any() else 0.0
    inverted = INVERTED_PRIOR - MOST_SHAPE_EVIDENCE * np.tanh(likeness / CLEAR_SHAPE)
    return -float(np.logaddexp(0, -inverted if shift.inverted else inverted))
