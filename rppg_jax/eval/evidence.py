"""How likely a rate is to be wrong, and how far off it is if it is right.

The constants are fitted to simulated pulses and noise by
`python -m experiments.benchmarks.interval_calibration --fit`.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rppg_jax.eval.conditioning import COARSE_HZ
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.eval.ridge import RATES_HZ
from rppg_jax.eval.sampling import Wave, local_maxima
from rppg_jax.eval.spectrum import Spectrum, power_spectrum

COVERAGE = 0.9
MAX_RELIABLE_RISK = 0.05
# A logistic model: the log odds of a right rate are these weights times `Evidence.terms`.
WEIGHTS = (-5.69, -12.16, 2.15, 0.46, 2.14, -1.03, -0.68, -2.21, 1.3)
# The log of the half width of a right rate's interval, from 1, log(seconds / 10) and the contrast.
WIDTH_WEIGHTS = (2.26, -0.29, -0.77)
# Mean, median and spectral rates part ways as a rate drifts, and the interval is to hold them all.
DRIFT_SHARE, MIN_HALF_WIDTH_BPM = 0.3, 0.6
# Another peak with this share of the pulse's power could as well be the pulse. So could half the
# rate, with less: a fundamental is often weaker than its harmonic.
RIVAL_SHARE, HALF_RATE_SHARE, HALF_RATE_CONTRAST = 0.7, 0.04, 1.2
MAX_RIVAL_BPM = 200.0
# What is known of a rate before any wave is seen: its logarithm is about normal.
_PRIOR = NormalDist(np.log(82), 0.38)


class Evidence(NamedTuple):
    """What sets a pulse apart from noise. All but `seconds` and `locking` are logarithms.

    Attributes:
        contrast: Power at the rate, over the power around it.
        harmonic_contrast: The same at twice the rate.
        locking: How well the two are phase-locked, from 0 to 1.
        flutter: How much the pulse's height varies. That of noise varies by half.
        rival: The tallest peak that is no harmonic, over the rate's.
        wander: How much the rate changes in a second.
        pace: The rate over 75 bpm. A faster pulse shows more beats in the same time.
    """

    seconds: float
    contrast: float
    harmonic_contrast: float
    locking: float
    flutter: float
    rival: float
    wander: float
    pace: float

    @property
    def terms(self) -> Wave:
        """Each finding weighs with the root of the time for which it has held."""
        return np.r_[1, np.sqrt(min(self.seconds, 40) / 10) * np.r_[1, self[1:]]]

    @property
    def width_terms(self) -> Wave:
        return np.array([1, np.log(self.seconds / 10), min(self.contrast, 4)])

    @property
    def risk(self) -> float:
        """The chance that the rate is wrong, or that there is no pulse."""
        return float(1 / (1 + np.exp(np.clip(self.terms @ WEIGHTS, -30, 30))))


def short_spectrum(steady: Wave) -> Spectrum:
    """The spectrum of what `steadied` returns, in segments so short that every wave fills one."""
    return power_spectrum(steady, COARSE_HZ, MIN_RELIABLE_S, taper=False)


def gather_evidence(steady: Wave, spectrum: Spectrum, rates_bpm: Wave, rate_bpm: float) -> Evidence:
    rate_hz, seen = rate_bpm / 60, np.isfinite(steady)
    first, second = (_envelope(steady, rate_hz, harmonic)[seen] for harmonic in (1, 2))
    height = np.abs(first)
    coupling = abs(np.sum(height * np.exp(2j * np.angle(first)) * second.conj()))
    changes = np.diff(np.log(rates_bpm[:: round(COARSE_HZ)]))
    return Evidence(
        seconds=float(seen.sum() / COARSE_HZ),
        contrast=_contrast(spectrum, rate_hz),
        harmonic_contrast=_contrast(spectrum, 2 * rate_hz),
        locking=float(coupling / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30)),
        flutter=float(np.log(height.std() / (height.mean() + 1e-30) + 0.03)),
        rival=float(np.log(_tallest_other(spectrum, rate_hz)[1] + 0.01)),
        wander=float(np.log(changes.std() + 0.003)),
        pace=float(np.log(rate_bpm / 75)),
    )


def rival_rates_bpm(spectrum: Spectrum, rate_bpm: float) -> tuple[float, ...]:
    """Other rates that the wave could as well be read as."""
    rate_hz = rate_bpm / 60
    half, own, double, triple = (_power_at(spectrum, k * rate_hz) for k in (0.5, 1, 2, 3))
    other_hz, other_share = _tallest_other(spectrum, rate_hz)
    stands_out = _contrast(spectrum, rate_hz / 2) > HALF_RATE_CONTRAST
    rivals = {
        rate_bpm / 2: half > HALF_RATE_SHARE * own and stands_out,
        # One sharp spike a beat has a strong second harmonic too, but then also a third.
        rate_bpm * 2: double > RIVAL_SHARE * own and triple < 0.4 * double,
        other_hz * 60: other_share > RIVAL_SHARE,
    }
    return tuple(
        bpm for bpm, real in rivals.items() if real and 60 * RATES_HZ[0] < bpm < MAX_RIVAL_BPM
    )


def half_width_bpm(evidence: Evidence, drift_bpm: float) -> float:
    """Half the interval of a right rate. `drift_bpm` is the rate's standard deviation over time."""
    noise_bpm = np.exp(evidence.width_terms @ WIDTH_WEIGHTS)
    return float(np.linalg.norm([noise_bpm, DRIFT_SHARE * drift_bpm, MIN_HALF_WIDTH_BPM]))


def interval_bpm(
    rate_bpm: float, half_bpm: float, risk: float, rivals_bpm: tuple[float, ...] = ()
) -> tuple[float, float]:
    """The 90% interval of a rate that is right within `half_bpm`, or else, by `risk`, anything."""
    spare = 1 - COVERAGE
    half_bpm *= 1 + min(risk / spare, 1) / 2
    ends = [
        bpm * (1 + side * half_bpm / rate_bpm)
        for bpm in (rate_bpm, *rivals_bpm)
        for side in (-1, 1)
    ]
    if risk > spare:  # Take in as much of all possible rates, nearest first, as makes up the 90%.
        needed = 1 - spare / risk
        start = _PRIOR.cdf(np.log(rate_bpm)) - needed / 2
        start = np.clip(start, spare / 2, 1 - spare / 2 - needed)
        ends += [np.exp(_PRIOR.inv_cdf(share)) for share in (start, start + needed)]
    return float(max(min(ends), 0)), float(max(ends))


def _envelope(steady: Wave, rate_hz: float, harmonic: int) -> np.ndarray:
    """The height and phase of a harmonic, over two and a half beats around each sample."""
    window = np.hanning(min(int(2.5 * COARSE_HZ / rate_hz), len(steady)))
    tone = np.exp(-2j * np.pi * harmonic * rate_hz / COARSE_HZ * np.arange(len(steady)))
    weight = np.convolve(np.isfinite(steady), window, "same")
    return np.convolve(np.nan_to_num(steady) * tone, window, "same") / (weight + 1e-9)


def _contrast(spectrum: Spectrum, at_hz: float) -> float:
    frequencies_hz, power = spectrum
    distance_hz = np.abs(frequencies_hz - at_hz)
    near = distance_hz < 0.1 + 0.02 * at_hz
    around = (distance_hz < 0.7) & ~near & (frequencies_hz > 0.5)
    return float(np.log((power[near].mean() + 1e-30) / (power[around].mean() + 1e-30)))


def _power_at(spectrum: Spectrum, at_hz: float) -> float:
    return float(spectrum.power[np.abs(spectrum.frequencies_hz - at_hz) < 0.08].max(initial=1e-30))


def _tallest_other(spectrum: Spectrum, rate_hz: float) -> tuple[float, float]:
    """The frequency of the tallest peak that is no harmonic, and its power over the rate's."""
    peaks = local_maxima(spectrum.power)
    at_hz = spectrum.frequencies_hz[peaks]
    apart_hz = np.abs(at_hz - rate_hz * np.maximum(np.round(at_hz / rate_hz), 1))
    peaks = peaks[(at_hz > RATES_HZ[0]) & (at_hz < RATES_HZ[-1]) & (apart_hz > 0.12 + 0.02 * at_hz)]
    if not peaks.size:
        return np.nan, 0.0
    peak = peaks[np.argmax(spectrum.power[peaks])]
    return float(spectrum.frequencies_hz[peak]), spectrum.power[peak] / _power_at(spectrum, rate_hz)
