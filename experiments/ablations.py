"""The three papers' ablations, at the networks' small sizes, on simulated subjects.

python -m experiments.ablations [--only biformer seq-rppg fusion] [--out runs/ablations]

It resumes, and writes each table as Markdown, CSV and LaTeX.
"""

import dataclasses
from pathlib import Path
from typing import Any, Literal

import tyro

import rppg_jax
from experiments.protocols import biformer, fusion
from rppg_jax.experiments import Fold, Table, Variant, run
from rppg_jax.training import small_config

Paper = Literal["biformer", "seq-rppg", "fusion"]

# The simulator's whole range: on calm subjects, every variant has nearly every rate right.
SUBJECTS = rppg_jax.SimulationConfig(subjects=200, seconds=10, size=16, nir=True)
STEPS = 400
# Each network normalises its input as its included weights do, and so learns in these few steps.
WHITENED, NORMALISED = {"frames": 96, "whiten": True}, {"frames": 96, "temporal_norm": True}


def _variant(name: str, model: str, rmse: float | None, group: str = "", **changes: Any) -> Variant:
    config = small_config(model, **changes)
    paper = (None, rmse, None) if rmse else None
    return Variant(name, model, (), config.options, config.recipe, paper, group)


def _biformer() -> list[Variant]:
    parts = [
        _variant(name, "biformer", rmse, group, options=WHITENED | options)
        for group in ("modules", "LSTM")
        for name, (options, rmse) in biformer.ABLATIONS[group].items()
    ]
    return parts + [
        _variant(loss, "biformer", None, "loss", options=WHITENED, recipe={"loss": loss})
        for loss in ("dynamic", "composite", "pearson", "ce")
    ]


def _seq_rppg() -> list[Variant]:
    rows = {
        "Seq-rPPG": {},
        "convolutions only": {"spectral": False},
        "spectral blocks only": {"convolutions": False},
    }
    return [_variant(name, "seq-rppg", None, options=NORMALISED | x) for name, x in rows.items()]


def _fusion() -> list[Variant]:
    rows: dict[str, tuple[str, dict, float | None]] = {
        "RGB and NIR": fusion.ROWS["fusion"],
        "RGB": ("fusion-tdt", {"modalities": ("rgb",)}, fusion.ROWS["PhysFormer, RGB"][2]),
        "NIR": ("fusion-tdt", {"modalities": ("nir",)}, None),
        "both in one encoder": fusion.ROWS["PhysFormer, RGB and NIR stacked"],
    }
    return [
        _variant(name, model, rmse, options=WHITENED | options, recipe={"loss": "composite"})
        for name, (model, options, rmse) in rows.items()
    ]


# Each group's first row is the paper's model.
VARIANTS = {"biformer": _biformer, "seq-rppg": _seq_rppg, "fusion": _fusion}


def _simulated(out: Path, subjects: int, seed: int) -> Path:
    if not (path := out / f"subjects-{subjects}-{seed}.h5").exists():
        config = dataclasses.replace(SUBJECTS, subjects=subjects, seed=seed)
        rppg_jax.write_simulated_dataset(path, config)
    return path


def ablate(
    paper: Paper, out: Path, seeds: int = 3, steps: int = STEPS, subjects: int = SUBJECTS.subjects
) -> Table:
    """Train on some subjects, and test on as many others."""
    fold = Fold(train=_simulated(out, subjects, seed=2), test=_simulated(out, subjects, seed=3))
    table = run(VARIANTS[paper](), out, folds=fold, seeds=seeds, steps=steps)
    table = dataclasses.replace(table, metrics=("mae_bpm", "rmse_bpm", "waveform_r"))
    table.save(out / paper)
    return table


def main(
    only: tuple[Paper, ...] = ("biformer", "seq-rppg", "fusion"),
    out: Path = Path("runs/ablations"),
    seeds: int = 3,
) -> None:
    """Print each paper's table, with the paper's own RMSE beside ours."""
    for paper in only:
        print(ablate(paper, out, seeds))


if __name__ == "__main__":
    tyro.cli(main)
