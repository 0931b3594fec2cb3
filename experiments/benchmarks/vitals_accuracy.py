"""Errors of `rppg vitals` against true beat intervals, beside HeartPy and NeuroKit2.

    python -m experiments.benchmarks.vitals_accuracy FOLDER [--rivals-python PATH]
    python -m experiments.benchmarks.vitals_accuracy --simulated

FOLDER holds each wave as NAME.csv and its true intervals as NAME_rr_ms.txt. PATH is the interpreter
of a separate environment with heartpy and neurokit2. docs/method/heart-rate.md has the figures.
"""

import json
import subprocess
from pathlib import Path

import numpy as np
import tyro

from experiments.benchmarks.interval_pulses import NOISES, Wave, hard_pulse
from rppg_jax import read_wave
from rppg_jax.cli import print_table, progress
from rppg_jax.eval import measure_hrv, measure_vitals

Case = tuple[Wave, Wave, Wave]  # Times, wave, and the true intervals in ms.

# Both toolkits need even samples; each gets 100 Hz and the steps that its documentation gives.
OTHER_TOOLKITS = """
import json, sys, warnings
import heartpy, neurokit2, numpy as np
from scipy.interpolate import CubicSpline
warnings.simplefilter("ignore")

def by_heartpy(wave):
    filtered = heartpy.filter_signal(wave, [0.7, 3.5], 100, order=3, filtertype="bandpass")
    found = heartpy.process(filtered, 100, high_precision=True, clean_rr=True)[1]
    return [found["bpm"], found["sdnn"], found["rmssd"]]

def by_neurokit(wave):
    peaks = neurokit2.ppg_process(wave, sampling_rate=100)[1]["PPG_Peaks"]
    found = neurokit2.hrv_time(peaks, sampling_rate=100).iloc[0]
    return [60000 / found["HRV_MeanNN"], found["HRV_SDNN"], found["HRV_RMSSD"]]

def attempt(method, times, wave):
    times, first = np.unique(times, return_index=True)
    try:
        even = CubicSpline(times, np.array(wave)[first])(np.arange(times[0], times[-1], 0.01))
        return [float(value) for value in method(even)]
    except (Exception, heartpy.exceptions.BadSignalWarning):
        return [float("nan")] * 3

cases = json.load(sys.stdin)
methods = {"HeartPy": by_heartpy, "NeuroKit2": by_neurokit}
print(json.dumps({name: [attempt(m, *case) for case in cases] for name, m in methods.items()}))
"""


def errors(answers: list[list[float]], cases: list[Case]) -> dict[str, float]:
    """The figures for one method's rate, SDNN and RMSSD of each case."""
    hrvs = [measure_hrv(true_ms) for *_, true_ms in cases]
    truth = [[60000 / c[2].mean(), h.sdnn_ms, h.rmssd_ms] for c, h in zip(cases, hrvs, strict=True)]
    error = np.abs(np.array(answers) - truth)
    return {
        "mean rate error, bpm": np.nanmean(error[:, 0]),
        "median SDNN error, ms": np.nanmedian(error[:, 1]),
        "median RMSSD error, ms": np.nanmedian(error[:, 2]),
        f"answered, of {len(cases)}": int(np.isfinite(error).all(axis=1).sum()),
    }


def print_accuracy(cases: list[Case], rivals_python: Path | None) -> None:
    vitals = [measure_vitals(times_s, wave) for times_s, wave, _ in cases]
    answers = {"rppg vitals": [[one.hr_bpm, one.sdnn_ms, one.rmssd_ms] for one in vitals]}
    if rivals_python:
        waves = json.dumps([[times_s.tolist(), wave.tolist()] for times_s, wave, _ in cases])
        command = [str(rivals_python), "-c", OTHER_TOOLKITS]
        answers |= json.loads(subprocess.check_output(command, input=waves, text=True))
    columns = {name: errors(found, cases) for name, found in answers.items()}
    figures = columns["rppg vitals"]
    print_table([{"": key, **{name: one[key] for name, one in columns.items()}} for key in figures])
    print(f"reliable: {sum(one.reliable for one in vitals)} of {len(vitals)}\n")


def print_false_alarms(trials: int) -> None:
    """How often each kind of noise is called reliable."""
    rng = np.random.default_rng(2)
    rows = []
    for name, noise in progress(NOISES.items(), label="noise", unit="kind"):
        row = {"reliable on noise": name}
        for seconds, count in ((8, trials), (10, trials), (30, trials // 5)):
            times_s = np.arange(30 * seconds) / 30
            found = (measure_vitals(times_s, noise(rng, len(times_s))) for _ in range(count))
            row[f"{seconds} s"] = f"{sum(one.reliable for one in found)}/{count}"
        rows.append(row)
    print_table(rows)


def main(
    folder: Path | None = None,
    /,
    rivals_python: Path | None = None,
    simulated: bool = False,
    trials: int = 500,
) -> None:
    """Print the errors on the waves in FOLDER, or on simulated hard pulses and on noise."""
    if simulated:
        print_accuracy([hard_pulse(seed) for seed in range(1000, 1100)], rivals_python)
        print_false_alarms(trials)
        return
    paths = sorted(folder.glob("*.csv")) if folder else []
    if not paths:
        raise SystemExit("name a folder of NAME.csv and NAME_rr_ms.txt, or pass --simulated")
    cases = [(*read_wave(p), np.loadtxt(p.with_name(f"{p.stem}_rr_ms.txt"))) for p in paths]
    print_accuracy(cases, rivals_python)


if __name__ == "__main__":
    tyro.cli(main)
