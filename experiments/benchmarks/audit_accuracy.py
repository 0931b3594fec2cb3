"""How often `rppg audit` is sure of a planted offset, and whether its confidence is honest.

    python -m experiments.benchmarks.audit_accuracy --trials 1000 --seed 1    # simulated waves
    rppg simulate --out sim.h5 --subjects 32 --seconds 70 --size 16 --seed 7
    python -m experiments.benchmarks.audit_accuracy sim.h5                    # through the models
    python -m experiments.benchmarks.audit_accuracy camera_waves/             # real waves
    python -m experiments.benchmarks.audit_accuracy --trials 1500 --fit       # the audit's weights

References must be in step with their videos, to 0.15 s. docs/method/audit.md has the figures.
"""

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from data_tools.audit import (
    DEFAULT_MODELS,
    RIGHT_BEAT_S,
    Example,
    Offset,
    Shift,
    first_decided,
    fit_weights,
    measure_offset,
    shift_error_s,
)
from rppg_jax import evaluate, read_wave
from rppg_jax.cli import print_table, progress
from rppg_jax.data import read_results
from rppg_jax.eval import bandpass, welch_rate_bpm

LENGTHS_S = (20, 60)
LONG_S = 40
CONFIDENCE_EDGES = (0.0, 0.2, 0.5, 0.8, 0.95, 1.01)
# How common each fault is taken to be. The confidence is a probability under this mixture.
FAULTS = {
    "delay": 0.54,
    "gaps": 0.1,
    "inverted": 0.1,
    "drift": 0.1,
    "jump": 0.06,
    "foreign": 0.1,
}
MOST_DELAY_S = 2.5
MARGIN_S = 4.0


class Waves(NamedTuple):
    """A recording whose reference comes `offset_s` late. It has a video wave for each method."""

    times_s: np.ndarray
    videos: np.ndarray
    reference: np.ndarray
    offset_s: float = 0.0


class Case(NamedTuple):
    """Waves with a planted fault. Their offset is NaN where none is right."""

    waves: Waves
    fault: str
    drift: float


def plant(rng: np.random.Generator, own: Waves, other: Waves, fault: str, length_s: float) -> Case:
    """A segment of `own`, or all that there is, with a delay and a fault besides."""
    spare_s = own.times_s[-1] - length_s
    margin_s = min(MARGIN_S, max(spare_s / 2, 0))
    start_s = rng.uniform(margin_s, max(spare_s - margin_s, margin_s))
    inside = (own.times_s >= start_s) & (own.times_s < start_s + length_s)
    start_s = own.times_s[inside][0]
    times_s, videos = own.times_s[inside] - start_s, own.videos[:, inside]
    length_s, delay_s = times_s[-1], rng.uniform(-MOST_DELAY_S, MOST_DELAY_S)
    change_s = rng.choice([-1, 1]) * rng.uniform(0.2, 1.0)
    drift = change_s / length_s if fault == "drift" else 0.0
    jump_s = change_s * (times_s > rng.uniform(0.3, 0.7) * length_s) if fault == "jump" else 0.0
    source = other if fault == "foreign" else own
    reference = _at(source, start_s + (times_s - delay_s - jump_s) / (1 + drift))
    if fault == "gaps":
        for wave in (videos, reference):
            wave[..., np.abs(times_s - rng.uniform(0, length_s)) < length_s / 20] = np.nan
    offset_s = np.nan if fault in ("foreign", "jump") else own.offset_s + delay_s
    sign = -1 if fault == "inverted" else 1
    return Case(Waves(times_s, videos, sign * reference, offset_s), fault, drift)


def _at(source: Waves, at_s: np.ndarray) -> np.ndarray:
    """Its reference; NaN outside it and in its holes."""
    known = np.isfinite(source.reference)
    times_s = source.times_s[known]
    after = np.searchsorted(times_s, at_s).clip(1, len(times_s) - 1)
    wave = CubicSpline(times_s, source.reference[known], extrapolate=False)(at_s)
    return np.where(times_s[after] - times_s[after - 1] < 0.25, wave, np.nan)


def simulated_case(seed: int, number: int) -> Case:
    """Of 12 to 90 s. A foreign reference is within about 5% of the video's own rate."""
    rng = np.random.default_rng([seed, number])
    length_s, rate_bpm = _log_uniform(rng, 12, 90), _log_uniform(rng, 48, 150)
    own, other = (
        simulated_waves(rng, length_s + 2 * MARGIN_S, rate)
        for rate in (rate_bpm, rate_bpm * rng.normal(1, 0.05))
    )
    return plant(rng, own, other, rng.choice(list(FAULTS), p=list(FAULTS.values())), length_s)


def simulated_waves(rng: np.random.Generator, seconds: float, rate_bpm: float) -> Waves:
    """One heart, as a camera and an oximeter show it: each with its own shape, lag and noise."""
    fps = rng.choice([20, 25, 30, 30, 30, 60])
    times_s = np.arange(round(seconds * fps)) / fps
    breath = np.sin(2 * np.pi * (rng.uniform(0.15, 0.4) * times_s + _slow(rng, times_s, 8) / 3))
    beats_s = _beats_s(rng, times_s, breath, rate_bpm)
    heights = 1 + rng.uniform(0, 0.08) * rng.normal(size=len(beats_s))
    turns = 2 * np.pi * np.interp(times_s, beats_s, np.arange(len(beats_s)))

    # The pulse's travel time wanders, and a busy computer stamps some samples late.
    lag_s = rng.uniform(0, 0.025) * _slow(rng, times_s, _log_uniform(rng, 3, 20))
    lag_s += rng.uniform(-0.005, 0.005) * breath
    lag_s += rng.choice([0, 0.04]) * rng.random() * np.maximum(_slow(rng, times_s, 0.5), 0) ** 2
    finger = _pulse(rng, times_s - lag_s, beats_s, heights)
    face = _pulse(
        rng, times_s, beats_s + rng.normal(0, rng.uniform(0, 0.01), len(beats_s)), heights
    )
    face = gaussian_filter1d(face, fps * rng.uniform(0.01, 0.04))
    # Skin smooths the wave, and an oximeter takes its slow part away. A network that has learned
    # from oximeters undoes both.
    if rng.random() < 0.65:
        face = _smoothed(face, fps * rng.uniform(0, 0.25))
        for _ in range(rng.integers(1, 3)):
            finger = finger - _smoothed(finger, fps * _log_uniform(rng, 0.15, 1.0))
    face, finger = _unit(face), _unit(finger)
    # The head's recoil, and the colour method, change the shape.
    face += rng.uniform(0, 0.25) * np.cos(2 * turns + rng.uniform(0, 2 * np.pi))
    phases = [np.sum((wave - wave.mean()) * np.exp(-1j * turns)) for wave in (face, finger)]
    offset_s = np.angle(phases[0] / phases[1]) / (2 * np.pi * rate_bpm / 60)

    face *= np.exp(rng.uniform(0, 0.3) * _slow(rng, times_s, 1.5) + rng.uniform(0, 0.15) * breath)
    finger *= np.exp(rng.uniform(0, 0.2) * _slow(rng, times_s, 3) + rng.uniform(-0.1, 0.1) * breath)
    face += _noise(rng, times_s, _log_uniform(rng, 0.1, 1.6), bursts_a_minute=rng.uniform(0, 5))
    finger += _noise(rng, times_s, _log_uniform(rng, 0.01, 0.2), bursts_a_minute=0.5)
    return Waves(times_s, face[None], finger, offset_s)


def _beats_s(
    rng: np.random.Generator, times_s: np.ndarray, breath: np.ndarray, rate_bpm: float
) -> np.ndarray:
    """Intervals that swing with breathing and blood pressure, drift, and scatter."""
    pressure = np.sin(2 * np.pi * (0.1 * times_s + _slow(rng, times_s, 10) / 3))
    swing = _unit(rng.random() * breath + rng.random() * pressure + _slow(rng, times_s, 2) / 3)
    variability = _log_uniform(rng, 0.008, 0.07) * (75 / rate_bpm) ** 0.5
    change = variability * swing + _log_uniform(rng, 0.005, 0.08) * _slow(rng, times_s, 12)
    beats_s, scatter = [-3.0 - rng.random()], variability * rng.uniform(0.1, 0.5)
    while beats_s[-1] < times_s[-1] + 2:
        stretch = np.interp(beats_s[-1], times_s, change) + scatter * rng.normal()
        beats_s.append(beats_s[-1] + 60 / rate_bpm * np.exp(stretch))
    return np.array(beats_s)


def _pulse(
    rng: np.random.Generator, times_s: np.ndarray, beats_s: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """A quick upstroke at each beat, a reflected wave and a slow fall."""
    period_s = np.diff(beats_s).mean()
    beat = (np.searchsorted(beats_s, times_s) - np.arange(5)[:, None]).clip(0, len(beats_s) - 1)
    age = (times_s - beats_s[beat]) / period_s**0.5
    upstroke = 0.5 + 0.5 * np.tanh(age / rng.uniform(0.04, 0.09))
    reflected = rng.uniform(0, 0.4) * np.exp(-(((age - 0.36) / 0.1) ** 2))
    fall = np.exp(-age.clip(-1) / (rng.uniform(0.3, 0.6) * period_s**0.5))
    return _unit((heights[beat] * (upstroke * fall + reflected)).sum(axis=0))


def _noise(
    rng: np.random.Generator, times_s: np.ndarray, size: float, bursts_a_minute: float
) -> np.ndarray:
    """Between white and brown, of this size from 0.5 to 4 Hz, and louder in bursts of movement."""
    hz = np.fft.rfftfreq(len(times_s), times_s[1])
    bins = np.fft.rfft(rng.normal(size=len(times_s))) * (hz + 0.3) ** -rng.uniform(0, 1.2)
    bins /= np.fft.irfft(bins * (hz > 0.5) * (hz < 4)).std()
    loudness = np.full(len(times_s), size)
    for at_s in rng.uniform(0, times_s[-1], rng.poisson(bursts_a_minute * times_s[-1] / 60)):
        loudness += rng.uniform(0.5, 4) * np.exp(-(((times_s - at_s) / rng.uniform(0.3, 1.5)) ** 2))
    return loudness * np.fft.irfft(bins, len(times_s))


def _slow(rng: np.random.Generator, times_s: np.ndarray, memory_s: float) -> np.ndarray:
    """A smooth random curve of about unit size."""
    knots_s = (np.arange(times_s[-1] / (2 * memory_s) + 3) - 1 - rng.random()) * 2 * memory_s
    return CubicSpline(knots_s, rng.normal(size=len(knots_s)))(times_s)


def _smoothed(wave: np.ndarray, memory_samples: float) -> np.ndarray:
    """By a causal first-order filter."""
    kept = memory_samples / (1 + memory_samples)
    return lfilter([1 - kept], [1, -kept], wave)


def _unit(wave: np.ndarray) -> np.ndarray:
    return (wave - wave.mean()) / wave.std()


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Trial(NamedTuple):
    found: Offset
    # In the middle of the recording; infinite if the polarity is wrong or no offset is right.
    error_s: float
    frame_s: float
    fault: str = "delay"
    length_s: float = np.nan


def read_waves(dataset: Path, models: Sequence[str]) -> list[Waves]:
    """What each model reads in each recording, in order of heart rate."""
    with tempfile.TemporaryDirectory() as scratch:
        results = []
        for number, model in enumerate(models):
            evaluate(model, dataset, out := Path(scratch, f"{number}.h5"))
            results.append(list(read_results(out)))
    waves = [
        Waves(own[0].times_s - own[0].times_s[0], np.array([r.predict for r in own]), own[0].label)
        for own in zip(*results, strict=True)
    ]
    return sorted(waves, key=_rate_bpm)


def read_camera_waves(folder: Path, column: str) -> list[Waves]:
    """Tables with a `finger` column beside the camera's, in order of heart rate."""
    waves = []
    for path in sorted(folder.glob("*.csv")):
        (times_s, video), (_, finger) = (read_wave(path, column=c) for c in (column, "finger"))
        times_s, first = np.unique(times_s - times_s[0], return_index=True)
        video, finger = video[first], finger[first]
        # Its own small offset, by plain correlation.
        lags_s, passed = np.linspace(-0.15, 0.15, 61), bandpass(video, _fps(times_s), 0.7, 3)
        likeness = [np.nansum(passed * np.interp(times_s + lag, times_s, finger)) for lag in lags_s]
        waves.append(Waves(times_s, video[None], finger, lags_s[np.argmax(likeness)]))
    return sorted(waves, key=_rate_bpm)


def _fps(times_s: np.ndarray) -> float:
    return float(1 / np.median(np.diff(times_s)))


def _rate_bpm(waves: Waves) -> float:
    return welch_rate_bpm(waves.reference, _fps(waves.times_s))


def planted_cases(groups: Sequence[list[Waves]], trials: int, seed: int) -> Iterator[Case]:
    """Each recording in turn. The hardest foreign reference is the one next in rate."""
    rng = np.random.default_rng(seed)
    pairs = [pair for own in groups for pair in zip(own, [*own[1:], own[-2]], strict=True)]
    turns = itertools.cycle(itertools.product(pairs, LENGTHS_S))
    for (own, other), length_s in itertools.islice(turns, trials):
        yield plant(rng, own, other, rng.choice(list(FAULTS), p=list(FAULTS.values())), length_s)


def _truth(case: Case) -> Shift | None:
    offset_s = case.waves.offset_s
    return None if np.isnan(offset_s) else Shift(offset_s, case.drift, case.fault == "inverted")


def judge(case: Case) -> Trial:
    times_s, videos, reference = case.waves[:3]
    found = first_decided(measure_offset(times_s, video, reference) for video in videos)
    error_s = shift_error_s(found.shift, _truth(case), times_s[-1])
    return Trial(found, error_s, 1 / _fps(times_s), case.fault, times_s[-1])


def run_trial(
    rng: np.random.Generator, own: Waves, other: Waves, fault: str, length_s: float
) -> Trial:
    return judge(plant(rng, own, other, fault, length_s))


def summary(trials: list[Trial]) -> dict[str, float]:
    sure = [trial for trial in trials if trial.found.status == "sure"]
    right = [trial for trial in sure if trial.error_s < RIGHT_BEAT_S]
    errors_ms = [1000 * trial.error_s for trial in right] or [np.nan]
    return {
        "trials": len(trials),
        "declined": len(trials) - len(sure),
        "sure": len(sure),
        "sure_but_wrong": len(sure) - len(right),
        "right_but_over_a_frame": sum(trial.error_s > trial.frame_s for trial in right),
        "median_error_ms": float(np.median(errors_ms)),
    }


def calibration(trials: list[Trial]) -> list[dict[str, object]]:
    confidences = np.array([trial.found.confidence for trial in trials])
    right = np.array([trial.error_s < RIGHT_BEAT_S for trial in trials])
    return [
        {
            "confidence": f"{low:.2f} to {min(high, 1):.2f}",
            "trials": int(chosen.sum()),
            "mean_confidence": confidences[chosen].mean(),
            "right_share": right[chosen].mean(),
        }
        for low, high in itertools.pairwise(CONFIDENCE_EDGES)
        if (chosen := (confidences >= low) & (confidences < high)).any()
    ]


def main(
    dataset: Path | None = None,
    /,
    model: str | None = None,
    repeats: int = 1,
    seed: int = 0,
    trials: int = 400,
    fit: bool = False,
) -> None:
    """Plant delays and other faults, and print the outcomes by fault and by confidence.

    Args:
        dataset: A dataset file, or a folder of tables with the columns pos, chrom and finger. By
            default, simulated waves.
        model: What reads the dataset's videos; by default what `audit` takes.
        repeats: Multiplies the trials.
        seed: The weights were fitted on the simulated waves of seed 0.
        trials: How many cases to plant.
        fit: Print the weights that fit these cases best, instead.
    """
    trials *= repeats
    if dataset is None:
        cases: Iterator[Case] = (simulated_case(seed, number) for number in range(trials))
    elif dataset.is_dir():
        groups = [read_camera_waves(dataset, column) for column in ("pos", "chrom")]
        cases = planted_cases(groups, trials, seed)
    else:
        waves = read_waves(dataset, [model] if model else DEFAULT_MODELS)
        cases = planted_cases([waves], trials, seed)
    shown = progress(cases, label="audit", unit="case", total=trials)
    if fit:
        examples = (
            Example(
                c.waves.times_s, c.waves.videos[0], c.waves.reference, _truth(c), c.fault == "jump"
            )
            for c in shown
        )
        print(*(f"{name} = {values}" for name, values in fit_weights(examples).items()), sep="\n")
        return
    judged = [judge(case) for case in shown]
    print_table(
        [
            {
                "fault": fault,
                "length_s": f"{'from' if long else 'under'} {LONG_S}",
                **summary([t for t in judged if (t.fault, t.length_s >= LONG_S) == (fault, long)]),
            }
            for fault, long in itertools.product(FAULTS, (False, True))
        ]
    )
    print()
    print_table(calibration(judged))


if __name__ == "__main__":
    tyro.cli(main)
