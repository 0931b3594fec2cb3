"""Run every cell, and write the mean and spread of each variant as Markdown and CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from experiments.runner.cells import run_cell
from experiments.runner.design import Variant
from experiments.runner.setup import Setup
from rppg_jax.console import notice
from rppg_jax.errors import InputError
from rppg_jax.eval import PROTOCOLS, Protocol
from rppg_jax.files import atomic_output
from rppg_jax.scoring import score_result

Level = Literal["video", "window"]
METRICS = {
    "mae_bpm": "MAE",
    "rmse_bpm": "RMSE",
    "pearson_r": "Rate r",
    "sd_bpm": "SD",
    "waveform_r": "Wave r",
}
COMPARED = ("rmse_bpm", "waveform_r")


class Spread(NamedTuple):
    """Over seeds. With one seed the deviation is NaN."""

    mean: float
    sd: float

    def __str__(self) -> str:
        if np.isnan(self.mean):
            return "-"
        return f"{self.mean:.2f}" + (f" ± {self.sd:.2f}" if self.sd > 0 else "")

    def overlaps(self, other: "Spread") -> bool:
        return bool(abs(self.mean - other.mean) <= self.sd + other.sd)


class Row(NamedTuple):
    variant: Variant
    figures: dict[str, Spread]
    # In the worst seed: how many were scored, and how many had a label but no answer.
    scored: int
    unanswered: int
    skipped_recordings: int


def _row(setup: Setup, variant: Variant, protocol: Protocol, level: Level) -> Row:
    by_seed = []
    for seed in range(setup.seeds):
        notice(f"{variant.group} {variant.name}, seed {seed}".strip())
        results = [run_cell(setup, setup.sized(variant), fold, seed) for fold in variant.folds]
        folds = [score_result(result, protocol) for result in results]
        pooled = replace(folds[0], recordings=tuple(r for fold in folds for r in fold.recordings))
        summary = pooled.summary()
        by_seed.append(
            summary[level] | {"waveform_r": summary["waveform_r"], "skipped": len(pooled.skipped)}
        )
    values = {key: np.array([seed[key] for seed in by_seed]) for key in by_seed[0]}
    figures = {
        key: Spread(
            values[key].mean(), values[key].std(ddof=1).round(9) if setup.seeds > 1 else np.nan
        )
        for key in METRICS
    }
    return Row(
        variant,
        figures,
        int(values["count"].min()),
        int(values["unanswered"].max()),
        int(values["skipped"].max()),
    )


def _within_spread(row: Row, rows: Sequence[Row]) -> str:
    """The figures in which a row differs from the first of its group by no more than seeds do."""
    first = next(each for each in rows if each.variant.group == row.variant.group)
    alike = [METRICS[key] for key in COMPARED if row.figures[key].overlaps(first.figures[key])]
    if np.isnan([spread.sd for spread in row.figures.values()]).all():
        return "unknown"
    return "(reference)" if row is first else ", ".join(alike) or "no"


def _for_reading(row: Row, rows: Sequence[Row]) -> dict[str, str]:
    paper = row.variant.paper
    return {
        "Group": row.variant.group,
        "Variant": row.variant.name,
        **{title: str(row.figures[key]) for key, title in METRICS.items()},
        "n": f"{row.scored}" + (f" (+{row.unanswered} unanswered)" if row.unanswered else ""),
        "Recordings skipped": str(row.skipped_recordings or ""),
        "Within the seeds' spread": _within_spread(row, rows) if len(rows) > 1 else "",
        "Paper, real data: MAE / RMSE / r": " / ".join(f"{x or '-'}" for x in paper or ()),
    }


def _for_computing(row: Row, rows: Sequence[Row], setup: Setup) -> dict[str, Any]:
    figures = {
        f"{key}_{part}": "" if np.isnan(value) else value
        for key, spread in row.figures.items()
        for part, value in spread._asdict().items()
    }
    paper = zip(METRICS, row.variant.paper or (None,) * 3, strict=False)
    return {
        "group": row.variant.group,
        "variant": row.variant.name,
        "simulated": setup.simulated,
        "seeds": setup.seeds,
        "count": row.scored,
        "unanswered": row.unanswered,
        "skipped_recordings": row.skipped_recordings,
        **figures,
        "within_spread": _within_spread(row, rows),
        **{f"paper_{key}": value for key, value in paper},
    }


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """A table of the columns that hold anything."""
    columns = [key for key in rows[0] if any(row[key] != "" for row in rows)]
    lines = [columns, ["---"] * len(columns), *([row[key] for key in columns] for row in rows)]
    return "".join(
        f"| {' | '.join(str(cell).replace('|', '/') for cell in line)} |\n" for line in lines
    )


def save(setup: Setup, name: str, text: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print the Markdown, and write it and the CSV to the output folder."""
    sheet = io.StringIO()
    writer = csv.DictWriter(sheet, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    stem = f"{name}-simulated" if setup.simulated else name
    for suffix, content in (("md", text), ("csv", sheet.getvalue())):
        with atomic_output(setup.out / f"{stem}.{suffix}", overwrite=True) as partial:
            partial.write_text(content, encoding="utf-8")
    print(text)


def run(
    setup: Setup,
    name: str,
    variants: Sequence[Variant],
    protocol: str = "physbench",
    level: Level = "video",
) -> list[Row]:
    """Rates are the tallest spectral peak, as in the papers, with no check for harmonics."""
    if setup.seeds < 1:
        raise InputError("--seeds", "must be 1 or more")
    rules = replace(PROTOCOLS[protocol], check_harmonics=False)
    rows = [_row(setup, variant, rules, level) for variant in variants]
    data = "Simulated data, shrunk models" if setup.simulated else "The datasets given"
    length = f", {setup.steps} steps" if setup.steps else ""
    caption = f"{data}{length}; `{protocol}` protocol, per {level}; {setup.seeds} seeds."
    text = f"{caption}\n\n{markdown([_for_reading(row, rows) for row in rows])}"
    save(setup, name, text, [_for_computing(row, rows, setup) for row in rows])
    return rows
