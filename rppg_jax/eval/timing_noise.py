"""HRV without the noise in the beats' timing.

A beat that is placed late lengthens one interval and shortens the next. That gives the intervals a
spectrum that rises steeply with frequency, while the heart's own falls, but for a peak at the rate
of breathing. Many such pairs of spectra are weighed against the intervals' own, and each says how
much of the variation is the heart's (a Wiener filter, averaged over the Whittle posterior).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval.beats import Beats, join_beats
from rppg_jax.eval.hrv import Hrv, measure_hrv

DRAWS, LAGS = 2000, 24
# On simulated waves the true timing error, in ms, is about this power of `Beats.timing_error_s`:
# a large error also hides itself, by fitting the noise. Its logarithm varies by the spread.
ERROR_POWER, ERROR_SPREAD = 1.2, 0.4
# The heart's RMSSD over its mean interval, likewise. Wide: it only breaks ties.
USUAL_RMSSD_SHARE, RMSSD_SPREAD = 0.04, 0.9
MIN_CHANGES = 15
MIN_NORMAL_SHARE = 0.6
# RMSSD is reliable if its standard error is under either of these.
MAX_ERROR_MS, MAX_ERROR_SHARE = 8.0, 0.2


class _Split(NamedTuple):
    """One block's mean squares, in ms squared."""

    changes: int
    heart: float  # of the heart's successive differences
    noise: float  # of a beat's timing error
    error_ms: float  # The standard error of the root of `heart`.


def denoised_hrv(by_block: Sequence[Beats]) -> tuple[Hrv, bool]:
    """HRV with the timing noise taken out, and whether enough is left to go by."""
    beats = join_beats(by_block)
    raw = measure_hrv(beats.intervals_ms)
    splits = [split for split in map(_split, by_block) if split]
    if not splits or not raw.rmssd_ms > 0:
        return raw, bool(splits) and sum(split.changes for split in splits) >= MIN_CHANGES
    counts, *columns = np.array(splits).T
    heart, noise, error_ms = np.average(columns, axis=1, weights=counts)
    rmssd_ms = min(float(np.sqrt(heart)), raw.rmssd_ms)
    # An interval has two beats' errors. No series varies by less than half its RMSSD.
    sdnn_ms = float(np.sqrt(max(raw.sdnn_ms**2 - 2 * noise, min(rmssd_ms / 2, raw.sdnn_ms) ** 2)))
    changes_ms = np.abs(np.diff(beats.intervals_ms)) * rmssd_ms / raw.rmssd_ms
    pnn50_percent = float(100 * np.mean(changes_ms[np.isfinite(changes_ms)] > 50))
    reliable = (
        counts.sum() >= MIN_CHANGES
        and beats.normal.mean() >= MIN_NORMAL_SHARE
        and error_ms <= max(MAX_ERROR_MS, MAX_ERROR_SHARE * rmssd_ms)
    )
    return Hrv(sdnn_ms, rmssd_ms, pnn50_percent), bool(reliable)


def _split(beats: Beats) -> _Split | None:
    changes_ms = np.diff(beats.intervals_ms)
    known = np.isfinite(changes_ms)
    if known.sum() < 4 or beats.timing_error_s is None:
        return None
    size, count = len(changes_ms), int(known.sum())
    power = np.abs(np.fft.rfft(np.nan_to_num(changes_ms))) ** 2 / count
    # The share of all frequencies that each one stands for.
    frequencies = np.arange(len(power)) / size
    shares = np.where((frequencies == 0) | (frequencies == 0.5), 1, 2) / size

    # Left-out intervals smear the spectrum, so each candidate's is smeared alike.
    lags = np.arange(min(LAGS, size))
    pairs = np.correlate(1.0 * known, 1.0 * known, "full")[size - 1 + lags] / count
    waves = (np.where(lags, 2, 1) * pairs)[:, None] * np.cos(
        2 * np.pi * lags[:, None] * frequencies
    )
    correlations, normals = _candidates()
    interval_ms = np.nanmean(beats.intervals_ms)
    error_ms = 1000 * np.sqrt(np.mean(beats.timing_error_s[1:-1][known] ** 2)) + 1e-3
    noise_sizes = (error_ms**ERROR_POWER * np.exp(ERROR_SPREAD * normals)) ** 2
    noise = noise_sizes[:, None] * (np.array([6, -4, 1]) @ waves[:3])
    # Sizes are tried evenly in their logarithm, from a sixteenth of what was measured to twice it.
    heart_sizes = (power @ shares + 1e-9) * np.geomspace(1 / 256, 4, DRAWS)
    heart = heart_sizes[:, None] * np.maximum(correlations[:, lags] @ waves, 1e-3)
    total = heart + np.maximum(noise, 0)

    fits = -count / 2 * (np.log(total) + power / total) @ shares
    fits -= (np.log(np.sqrt(heart_sizes) / interval_ms / USUAL_RMSSD_SHARE) / RMSSD_SPREAD) ** 2 / 2
    weights = np.exp(fits - fits.max())
    weights /= weights.sum()
    gain = heart / total
    left_over = gain * (total - heart)
    hearts_ms = np.sqrt((gain**2 * power + left_over) @ shares)
    rmssd_ms = weights @ hearts_ms
    # Even under one pair of spectra, the split of each frequency is in doubt.
    variances = 2 / count * (2 * gain**2 * power * left_over + left_over**2) @ shares
    variance = weights @ ((hearts_ms - rmssd_ms) ** 2 + variances / (4 * hearts_ms**2))
    removed = min(weights @ noise_sizes, max(power @ shares - rmssd_ms**2, 0) / 6)
    return _Split(count, float(rmssd_ms**2), float(removed), float(np.sqrt(variance)))


@functools.cache
def _candidates() -> tuple[Float[np.ndarray, "draw lag"], Float[np.ndarray, "draw"]]:
    """Possible autocorrelations of a heart's successive differences, each with a normal draw."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.arange(-1, LAGS + 1))
    memory, breath = rng.uniform(0.6, 0.95, (DRAWS, 1)), rng.uniform(0.08, 0.4, (DRAWS, 1))
    # Of the intervals themselves: a slow drift, breathing, and chance.
    parts = np.stack(
        np.broadcast_arrays(
            memory**lags,
            np.exp(-((lags / 9) ** 2)) * np.cos(2 * np.pi * breath * lags),
            1.0 * (lags == 0),
        )
    )
    of_changes = 2 * parts[..., 1:-1] - parts[..., :-2] - parts[..., 2:]
    mix = rng.dirichlet([1.0, 1.5, 1.0], DRAWS).T[..., None]
    return (mix * of_changes / of_changes[..., :1]).sum(axis=0), rng.normal(size=DRAWS)
