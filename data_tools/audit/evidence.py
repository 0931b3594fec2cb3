"""Which candidate is right. Each lines the beats up; one alone matches how the beats vary."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from data_tools.audit.candidates import (
    MIN_OVERLAP_S,
    SAMPLE_EVERY,
    SAMPLE_S,
    Pair,
    Shift,
    offset_prior,
    spread,
)
from rppg_jax.eval.conditioning import GRID_HZ
from rppg_jax.eval.filters import fft_size
from rppg_jax.eval.sampling import Wave, moving_mean

WAVE_EVERY = 3  # of a rhythm's samples
WAVE_HZ = GRID_HZ / WAVE_EVERY
# A face rounds off the finger's wave. A short filter takes that up, so it favours no candidate.
LAGS_BEATS = (-0.15, 0.0, 0.15)
HARMONICS = (2, 3)
# Taking off this much of the sample before favours the upstroke, which times a beat best.
EMPHASIS = 0.85
EMPHASIS_GAIN = 0.53  # on a pulse's amplitude, about
# No face follows a finger more closely than this share of its power; a closer fit is no evidence.
NOISE_FLOOR = 0.003
NOISE_WINDOW_S = 4.0
NOISE_MEMORY_S = 3.0
# The face's lead over the finger wanders, with the pulse's travel time and the clocks: over this
# long or longer, usually by the first amount, and at most by the second.
WANDER_S = 8.0
USUAL_WANDER_S, MOST_WANDER_S = 0.015, 0.05
TIMING_FLOOR_S = 0.003
CLEAR_SHAPE = 0.05
# What an unclear turn of shape is drawn toward.
USUAL_TURN = 0.15 * np.exp(0.5j)
# No filter turns the shape further than the first of these; by the second, none is assumed.
MOST_TURN_RAD, INVERTING_TURN_RAD = 2.0, 2.6
# A fitted drift can make up for part of a wrong offset.
DRIFT_TEMPERATURE = 1.5
# Of `beat_features`, fitted by experiments/benchmarks/audit_accuracy.py.
BEAT_WEIGHTS = np.array([0.08, 0.45, 0.22, 1.22, -2.11, -3.68, -4.33])


class Posterior(NamedTuple):
    # They sum to one: this takes for granted that one of the candidates is right.
    probabilities: Float[np.ndarray, "candidate"]
    # The most log odds by which a third of the recording prefers another to the likeliest.
    dissent: float


class _Mismatch(NamedTuple):
    """What a candidate leaves unexplained; NaN where it has nothing to compare."""

    wave: Wave
    quick_s: Wave
    harmonic_s: Wave
    slow_s: Wave


def weigh(pair: Pair, candidates: list[Shift]) -> Posterior:
    """Each candidate's probability, from how much of the video's wave it leaves unexplained."""
    features, by_thirds = beat_features(pair, candidates)
    priors = np.array([offset_prior(shift) for shift in candidates])
    probabilities = softmax(features @ BEAT_WEIGHTS + priors)
    return Posterior(probabilities, float((by_thirds - by_thirds[probabilities.argmax()]).max()))


def beat_features(
    pair: Pair, candidates: list[Shift]
) -> tuple[Float[np.ndarray, "candidate 7"], Float[np.ndarray, "candidate 3"]]:
    """The features of each candidate, and the first of them in each third of the recording.

    They are the fit of the wave; of the quick changes of timing, in the fundamental and in the
    second harmonic; of the slow ones; whether it is inverted; and if so, how the two shapes are
    turned as they stand, by cosine and sine.
    """
    turns = np.array([_turn(pair, shift) for shift in candidates])
    mismatches = [_mismatch(pair, *each) for each in zip(candidates, turns, strict=True)]
    residuals = [each.wave for each in mismatches]
    counts = np.isfinite(residuals).sum(axis=1)
    powers = np.nansum(np.square(residuals), axis=1) / np.maximum(counts, 1)
    best = mismatches[np.argmin(np.where(counts >= counts.max() / 2, powers, np.inf))]
    temperature = DRIFT_TEMPERATURE if candidates[0].drift else 1
    by_thirds = (
        np.array([_gain_by_thirds(each.wave, best.wave) for each in mismatches]) / temperature
    )
    timing = np.array([_timing_gains(each, best) for each in mismatches]) / temperature
    inverted = np.array([shift.inverted for shift in candidates])
    shapes = [inverted, inverted * turns.real, inverted * turns.imag]
    # The gain takes noise for Gaussian, so a large one for the recording's length is overstated.
    segments = len(pair.times_s) * SAMPLE_S / WANDER_S
    wave = segments * np.arcsinh(by_thirds.sum(axis=1) / segments)
    return np.column_stack([wave, timing, *shapes]), by_thirds


def _mismatch(pair: Pair, shift: Shift, turn: complex) -> _Mismatch:
    shift = shift._replace(offset_s=shift.offset_s + _rhythm_lag_s(pair, shift, turn))
    agreement, reference = pair.agreement(shift), pair.reference
    agreement *= np.exp(-1j * np.angle(agreement.sum()))
    absent = np.where(agreement == 0, np.nan, 0)
    shapes = reference.at(reference.shape, shift.applied_to(pair.times_s))
    shapes *= pair.video.shape[::SAMPLE_EVERY].conj()
    harmonic = np.nan_to_num(shapes * np.exp(2j * np.angle(agreement)))
    harmonic /= 2 * np.abs(harmonic).sum() / max(np.count_nonzero(harmonic), 1) + 1e-9
    quick_s, harmonic_s = (
        np.abs(each) * pair.lead_s(each * _wander(each).conj()) for each in (agreement, harmonic)
    )
    slow_s = pair.lead_s(_wander(agreement))
    wave = _residual(pair, shift, slow_s.clip(-MOST_WANDER_S, MOST_WANDER_S))
    return _Mismatch(wave, quick_s + absent, harmonic_s + absent, slow_s + absent)


def _wander(agreement: np.ndarray) -> np.ndarray:
    """Its slow part."""
    window = np.hanning(2 * round(WANDER_S / SAMPLE_S) + 1)
    return np.convolve(agreement, window / window.sum())[len(window) // 2 :][: len(agreement)]


def _residual(pair: Pair, shift: Shift, wander_s: Wave) -> Wave:
    """The video's wave, less the shifted reference's best likeness to it."""
    video, reference = pair.video, pair.reference
    times_s = video.times_s[::WAVE_EVERY]
    at_s = shift.applied_to(times_s) - np.interp(times_s, pair.times_s, wander_s)
    regressors = reference.at(
        reference.pulse, at_s[:, None] + np.array(LAGS_BEATS) / reference.rate_hz
    )
    # What is the same in every beat tells no offset from another, and differs by nature.
    turns = 2 * np.pi * reference.at(reference.beats, at_s)[:, None] * np.array(HARMONICS)
    regressors = np.column_stack([regressors, np.cos(turns), np.sin(turns)])
    wave = video.pulse[::WAVE_EVERY]
    known = np.isfinite(wave + regressors.sum(axis=1))
    left = wave - regressors @ np.linalg.lstsq(regressors[known], wave[known])[0]
    return (left[1:] - EMPHASIS * left[:-1]) / EMPHASIS_GAIN


def _timing_gains(other: _Mismatch, best: _Mismatch) -> Float[np.ndarray, "3"]:
    """The log likelihood of one candidate's timing over another's: quick, harmonic and slow."""
    both = np.isfinite(other.quick_s + best.quick_s)
    seconds = both.sum() * SAMPLE_S
    if seconds < MIN_OVERLAP_S / 2:
        return np.zeros(3)
    best_s, other_s = (
        np.array(
            [
                spread(each.quick_s[both]) + TIMING_FLOOR_S,
                spread(each.harmonic_s[both]) + TIMING_FLOOR_S,
                np.abs(each.slow_s[both]).mean() + USUAL_WANDER_S,
            ]
        )
        for each in (best, other)
    )
    return seconds / np.array([1, 1, WANDER_S]) * np.log(best_s / other_s)


def _gain_by_thirds(other: Wave, best: Wave) -> Float[np.ndarray, "3"]:
    """The log likelihood of one residual over another, in each third of the recording."""
    # Only where both have data, or the longer overlap would win.
    both = np.isfinite(other + best)
    other, best = other[both], best[both]
    if len(best) < MIN_OVERLAP_S * WAVE_HZ / 2 or np.array_equal(other, best):
        return np.zeros(3)
    # A burst of motion must not outvote the calm beats.
    local = moving_mean((other**2 + best**2) / 2, NOISE_WINDOW_S * WAVE_HZ)
    loudness = np.sqrt(local + 0.3 * np.median(local) + NOISE_FLOOR)
    other, best = other / loudness, best / loudness
    noise = _noise_along(best, other - best) + NOISE_FLOOR * WAVE_HZ * np.mean(loudness**-2)
    gains = (other**2 - best**2) / (-2 * noise)
    return np.array([third.sum() for third in np.array_split(gains, 3)])


def _noise_along(noise: Wave, difference: Wave) -> float:
    """The power of the noise at those frequencies at which two candidates differ."""
    reach = min(round(NOISE_MEMORY_S * WAVE_HZ), len(noise))
    spectra = np.fft.rfft([noise, difference], fft_size(len(noise) + reach))
    of_noise, of_difference = np.fft.irfft(np.abs(spectra) ** 2)[:, :reach] / len(noise)
    shared = of_noise * of_difference / of_difference[0] * (1 - np.arange(reach) / reach)
    return float(2 * shared.sum() - shared[0])


def _turn(pair: Pair, shift: Shift) -> complex:
    """How the video's shape is turned against the reference's; under 1 in size, as it is unclear.

    A beat rises faster than it falls, so an inverted wave's is turned by half a circle.
    """
    theirs = pair.reference.at(pair.reference.shape, shift.applied_to(pair.times_s))
    ours = pair.video.shape[::SAMPLE_EVERY]
    both = np.isfinite(theirs * ours)
    turn = ours[both].mean() * theirs[both].mean().conj() if both.any() else 0j
    return complex(turn / (abs(turn) + CLEAR_SHAPE))


def _rhythm_lag_s(pair: Pair, shift: Shift, turn: complex) -> float:
    """How much later than its crests the reference shows a change of rhythm.

    Skin smooths the wave and an oximeter sharpens it. That moves the crests and turns the shape,
    by about the same angle, but does not move the rhythm.
    """
    angle = np.angle((-turn if shift.inverted else turn) + USUAL_TURN)
    angle *= np.interp(abs(angle), [MOST_TURN_RAD, INVERTING_TURN_RAD], [1, 0])
    return float(angle / (2 * np.pi * pair.reference.rate_hz))
