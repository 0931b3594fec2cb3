"""What the NIR camera adds: each model's heart rate errors on unseen simulated pairs.

python -m experiments.train_shipped fusion-tdt-rgb --out runs/fusion-tdt-rgb
python -m experiments.nir_gain fusion-tdt-small runs/fusion-tdt-rgb skinmix
"""

from pathlib import Path

import numpy as np
import tyro

import rppg_jax
from rppg_jax.experiments import markdown_table
from rppg_jax.simulation import ConditionRanges

CASES = {"All conditions": ConditionRanges(), "Dim light": ConditionRanges(dimness=(0.8, 1))}
RIGHT_BPM = 3.0


def errors_bpm(model: str, case: str, subjects: int, out: Path) -> np.ndarray:
    """One for each subject's 20 s; NaN where the model gave no rate."""
    number = list(CASES).index(case)
    config = rppg_jax.SimulationConfig(
        subjects, seconds=20, size=24, nir=True, seed=10 + number, ranges=CASES[case]
    )
    if not (dataset := out / f"pairs-{number}-{subjects}.h5").exists():
        rppg_jax.write_simulated_dataset(dataset, config)
    rows = rppg_jax.score(model, dataset).recordings
    return np.abs([row.predicted_bpm - row.true_bpm for row in rows])


def main(models: list[str], /, subjects: int = 200, out: Path = Path("runs/nir-gain")) -> None:
    """Print each model's mean absolute error, and its share of rates within 3 bpm."""
    rows = []
    for model in models:
        rows.append({"Model": model})
        for case in CASES:
            errors = errors_bpm(model, case, subjects, out)
            rows[-1][case] = f"{np.mean(errors):.2f} bpm, {np.mean(errors <= RIGHT_BPM):.1%}"
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
