"""Whether `reliable`, `hr_interval_bpm` and `hrv_reliable` mean what they say, for a wave alone.

    python -m experiments.benchmarks.interval_calibration            # simulated waves
    python -m experiments.benchmarks.interval_calibration FOLDER     # real ones
    python -m experiments.benchmarks.interval_calibration --fit      # rppg_jax/eval/candidates.py

FOLDER holds CSV files with a timestamp column, camera waves, and finger. The fit uses simulated
waves alone, of other seeds than the check. docs/method/heart-rate.md has the figures.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro
from scipy import signal

from experiments.benchmarks.interval_pulses import NOISES, RHYTHMS, camera_pulse, irregular_pulse
from rppg_jax import read_wave
from rppg_jax.cli import print_table, progress
from rppg_jax.eval import Vitals, bandpass, find_beats, measure_hrv, measure_rate, measure_vitals

WRONG_BPM = 4.0
FIT_SECONDS = (8, 10, 12, 15, 20, 30, 8, 10, 60)
CHECK_SEED = 1_000_000


class Case(NamedTuple):
    """A wave, and its true intervals; none if it has no pulse."""

    times_s: np.ndarray
    wave: np.ndarray
    intervals_ms: np.ndarray

    @property
    def true_bpm(self) -> float:
        return 60_000 / np.nanmean(self.intervals_ms) if self.intervals_ms.size else np.nan


def simulated(seed: int, seconds: int) -> Case:
    times_s, wave, beats_s = camera_pulse(seed, seconds)
    return Case(times_s, wave, 1000 * np.diff(beats_s))


def noise(seed: int, seconds: int) -> Case:
    """One of the plain kinds of noise, or a camera's, which has bursts."""
    rng, kinds = np.random.default_rng([seed, 1]), list(NOISES.values())
    if (kind := rng.integers(len(kinds) + 3)) < len(kinds):
        return Case(np.arange(30 * seconds) / 30, kinds[kind](rng, 30 * seconds), np.empty(0))
    return Case(*camera_pulse(seed + 500_000, seconds, pulseless=True)[:2], np.empty(0))


def real(folder: Path, seconds: float = np.inf) -> Iterator[Case]:
    """Each camera wave in the folder, whole or cut into pieces, with the finger's intervals."""
    for path in sorted(folder.glob("*.csv")):
        times_s, finger = read_wave(path, column="finger")
        beats = find_beats(times_s, finger)
        starts_s = np.arange(0, times_s[-1] - seconds, seconds) if np.isfinite(seconds) else [0]
        for column in path.read_text("utf-8").split("\n", 1)[0].split(",")[1:-1]:
            wave = read_wave(path, column=column)[1]
            for start_s in starts_s:
                part = (times_s >= start_s) & (times_s < start_s + seconds)
                inside = (beats.times_s[:-1] >= start_s) & (beats.times_s[1:] < start_s + seconds)
                yield Case(times_s[part], wave[part], beats.intervals_ms[inside])


def rate_figures(found: list[Vitals], true_bpm: list[float]) -> dict[str, float]:
    """Counts and shares of right, reliable and covered answers. A true rate of NaN is no pulse."""
    truth = np.array(true_bpm)
    right = np.abs([one.hr_bpm for one in found] - truth) <= WRONG_BPM
    reliable = np.array([one.reliable for one in found])
    low, high = np.array([one.hr_interval_bpm for one in found]).T
    has_pulse = np.isfinite(truth)
    held = ((low <= truth) & (truth <= high))[has_pulse]
    return {
        "count": len(found),
        "right": int(right.sum()),
        "of them reliable": reliable[right].mean() if right.any() else np.nan,
        "reliable but wrong": int((reliable & ~right).sum()),
        "interval holds": held.mean() if held.size else np.nan,
        "median width, bpm": np.nanmedian((high - low)[has_pulse]) if held.size else np.nan,
    }


def figures(cases: list[Case]) -> dict[str, float]:
    found = [measure_vitals(case.times_s, case.wave) for case in cases]
    true_ms = [measure_hrv(case.intervals_ms).rmssd_ms for case in cases]
    errors_ms = np.abs(np.subtract([one.rmssd_ms for one in found], true_ms))
    trusted = np.array([one.hrv_reliable for one in found])
    ours = error_figures([one.hr_bpm for one in found], cases)
    plain = error_figures([plain_peak_bpm(case) for case in cases], cases)
    return rate_figures(found, [case.true_bpm for case in cases]) | {
        **dict(zip(("MAE", "within 5", "plain MAE", "plain within 5"), ours + plain, strict=True)),
        "hrv_reliable": trusted.mean(),
        "its RMSSD error, ms": np.nanmedian(errors_ms[trusted]) if trusted.any() else np.nan,
    }


def plain_peak_bpm(case: Case) -> float:
    """The baseline: the tallest peak of a band-passed wave's periodogram, from 0.7 to 3 Hz."""
    even = np.interp(np.arange(case.times_s[0], case.times_s[-1], 1 / 30), *case[:2])
    at_hz, power = signal.periodogram(bandpass(even, 30, 0.7, 3), 30, "hann", nfft=8192)
    return 60 * at_hz[np.argmax(power * (at_hz >= 0.7) * (at_hz <= 3))]


def error_figures(found_bpm: list[float], cases: list[Case]) -> tuple[float, float]:
    """The mean absolute error, and the share within 5 bpm."""
    errors_bpm = np.abs(np.subtract(found_bpm, [case.true_bpm for case in cases]))
    return errors_bpm.mean(), float(np.mean(errors_bpm <= 5))


def logistic_fit(features: np.ndarray, chosen: np.ndarray, ridge: float = 0.1) -> np.ndarray:
    """The weights of a choice among candidates or none of them, by damped Newton steps.

    `features` is (case, candidate, feature). `chosen` marks at most one candidate of each case.
    """
    weights = np.zeros(features.shape[2])
    for _ in range(30):
        odds = np.exp(features @ weights)
        chances = odds / (1 + odds.sum(axis=1, keepdims=True))
        weighted, flat = chances[..., None] * features, features.reshape(-1, len(weights))
        means = weighted.sum(axis=1)
        curvature = weighted.reshape(flat.shape).T @ flat - means.T @ means
        gradient = (chances - chosen).ravel() @ flat + ridge * weights
        step = np.linalg.solve(curvature + ridge * np.eye(len(weights)), gradient)
        weights -= step / max(1, np.abs(flat @ step).mean() / 2)
    return weights


def print_fit(count: int) -> None:
    rows = []
    for seed in progress(range(count), label="fit", unit="wave"):
        case = (simulated if seed % 4 else noise)(seed, FIT_SECONDS[seed % len(FIT_SECONDS)])
        if found := measure_rate(case.times_s, case.wave)[1].candidates:
            rows.append([(c.features, c.width_features, c.hr_bpm - case.true_bpm) for c in found])
    features, terms, errors_bpm = (
        np.array([[c[k] for c in row] for row in rows]) for k in range(3)
    )
    errors_bpm = np.abs(errors_bpm)
    right = (errors_bpm <= WRONG_BPM) & (errors_bpm == errors_bpm.min(axis=1, keepdims=True))
    print("WEIGHTS =", tuple(logistic_fit(features, right).round(2).tolist()))
    logs = np.log(errors_bpm[right] + 0.01)
    widths = np.linalg.lstsq(terms[right], logs, rcond=None)[0]
    widths[0] += np.quantile(logs - terms[right] @ widths, 0.9)
    print("WIDTH_WEIGHTS =", tuple(widths.round(2).tolist()))


def main(folder: Path | None = None, /, fit: bool = False, count: int | None = None) -> None:
    """Print the figures for the waves in FOLDER, or for `count` simulated ones a row."""
    if fit:
        print_fit(count or 6000)
        return
    seeds = range(CHECK_SEED, CHECK_SEED + (count or 150))
    if folder:
        groups = {"whole": real(folder), "20 s": real(folder, 20), "10 s": real(folder, 10)}
    else:
        groups = {
            f"pulse, {s} s": iter([simulated(seed, s) for seed in seeds]) for s in (60, 20, 10)
        }
        many = range(CHECK_SEED, CHECK_SEED + 10 * len(seeds))
        groups["noise, 8 to 30 s"] = (noise(seed, FIT_SECONDS[seed % 8]) for seed in many)
        rhythms = (irregular_pulse(RHYTHMS[seed % len(RHYTHMS)], seed, 30) for seed in seeds)
        groups["irregular, 30 s"] = (Case(t, w, 1000 * np.diff(beats)) for t, w, beats in rhythms)
    rows = progress(groups.items(), label="waves", unit="row")
    print_table([{"waves": name, **figures(list(cases))} for name, cases in rows])


if __name__ == "__main__":
    tyro.cli(main)
