"""How often `rppg audit` is sure of a planted offset, and how often it is then wrong.

    rppg simulate --out sim.h5 --subjects 48 --seconds 70 --size 16 --seed 7
    python -m experiments.benchmarks.audit_accuracy sim.h5 [--model MODEL]

The dataset's references must be in step with its videos, as simulated ones are. docs/audit.md has
the figures.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro

from data_tools.audit.offset import Offset, first_decided, measure_offset
from data_tools.audit.report import DEFAULT_MODELS
from data_tools.prepare.reference import wave_at
from rppg_jax.cli.output import print_table
from rppg_jax.console import progress
from rppg_jax.data.dataset import open_dataset
from rppg_jax.eval import welch_rate_bpm
from rppg_jax.eval.sampling import Wave, sample_rate_hz
from rppg_jax.inference.predictor import load
from rppg_jax.inference.waveform import read_waveform

FAULTS = ("delay", "gaps", "inverted", "drift", "jump", "foreign")
LENGTHS_S = (20, 60)
MOST_DELAY_S = 2.0
MARGIN_S = 4.0
RIGHT_BEAT_S = 0.1
CONFIDENCE_EDGES = (0.0, 0.3, 0.6, 0.8, 0.95, 1.01)


class Waves(NamedTuple):
    times_s: Wave
    videos: list[Wave]  # one for each model
    reference: Wave


class Trial(NamedTuple):
    found: Offset
    # In the middle of the recording; infinite if the polarity is wrong or no offset is right.
    error_s: float
    frame_s: float


def read_waves(dataset: Path, models: Sequence[str]) -> list[Waves]:
    """In order of heart rate."""
    predictors, waves = [load(model) for model in models], []
    with open_dataset(dataset) as source:
        for recording in progress(source.recordings(), label="predict", unit="recording"):
            videos = [
                read_waveform(each, recording.blocks(each.spec.height, each.spec.width)).wave
                for each in predictors
            ]
            waves.append(Waves(recording.times_s - recording.times_s[0], videos, recording.bvp))
    return sorted(waves, key=lambda w: welch_rate_bpm(w.reference, sample_rate_hz(w.times_s)))


def run_trial(
    rng: np.random.Generator, own: Waves, other: Waves, fault: str, length_s: float
) -> Trial:
    start_s = rng.uniform(MARGIN_S, own.times_s[-1] - length_s - MARGIN_S)
    inside = (own.times_s >= start_s) & (own.times_s < start_s + length_s)
    times_s, videos = own.times_s[inside] - start_s, np.array(own.videos)[:, inside]
    delay_s = rng.uniform(-MOST_DELAY_S, MOST_DELAY_S)
    change_s = rng.choice([-1, 1]) * rng.uniform(0.2, 1.0)
    drift = change_s / length_s if fault == "drift" else 0.0
    jump_s = change_s * (times_s > length_s / 2) if fault == "jump" else 0.0
    source = other if fault == "foreign" else own
    at_s = start_s + (times_s - delay_s - jump_s) / (1 + drift)
    reference = wave_at(source.times_s, source.reference, at_s) * (-1 if fault == "inverted" else 1)
    if fault == "gaps":
        for wave in (videos, reference):
            wave[..., np.abs(times_s - rng.uniform(0, length_s)) < length_s / 20] = np.nan
    found = first_decided(measure_offset(times_s, video, reference) for video in videos)
    error_s = abs(found.offset_s - delay_s + (found.shift.drift - drift) * length_s / 2)
    possible = fault not in ("foreign", "jump") and found.inverted == (fault == "inverted")
    return Trial(found, float(error_s) if possible else np.inf, 1 / sample_rate_hz(times_s))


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


def main(dataset: Path, /, model: str | None = None, repeats: int = 1, seed: int = 0) -> None:
    """Plant each fault in each recording, `repeats` times at each length."""
    waves, rng = (
        read_waves(dataset, [model] if model else DEFAULT_MODELS),
        np.random.default_rng(seed),
    )
    # The hardest foreign reference is the one nearest in rate.
    pairs = list(zip(waves, [*waves[1:], waves[-2]], strict=True)) * repeats
    cases = list(itertools.product(FAULTS, LENGTHS_S))
    trials = {
        case: [run_trial(rng, own, other, *case) for own, other in pairs]
        for case in progress(cases, label="audit", unit="case")
    }
    print_table([{"fault": f, "length_s": s, **summary(trials[f, s])} for f, s in cases])
    print()
    print_table(calibration([trial for case in cases for trial in trials[case]]))


if __name__ == "__main__":
    tyro.cli(main)
