"""An experiment's table, to read or to compute with."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.experiments.formats import (
    csv_table,
    latex_table,
    latex_text,
    markdown_table,
    markdown_text,
)
from rppg_jax.experiments.rows import TITLES, Difference, Row
from rppg_jax.utils.errors import InputError, valid_choices
from rppg_jax.utils.files import atomic_output

SHOWN = ("mae_bpm", "rmse_bpm", "pearson_r", "waveform_r")
# What `Variant.paper` holds, in order.
PUBLISHED = ("mae_bpm", "rmse_bpm", "pearson_r", "sd_bpm")
# The figures for which the CSV tells whether two rows differ by no more than their seeds do.
COMPARED = ("rmse_bpm", "waveform_r")


@dataclass(frozen=True, repr=False)
class Table:
    """An experiment's results, with one row per variant.

    It prints as Markdown, and `table["name"]` is that variant's `Row`.

    Attributes:
        metrics: The metrics that Markdown and LaTeX show; the CSV has them all.
        notes: Lines under the table, such as what failed.
        departures: How the experiment differs from its paper. They are listed last.
    """

    rows: tuple[Row, ...]
    caption: str = ""
    metrics: tuple[str, ...] = SHOWN
    notes: tuple[str, ...] = ()
    departures: tuple[str, ...] = ()
    simulated: bool = False

    def __post_init__(self) -> None:
        for key in self.metrics:
            if key not in TITLES:
                raise InputError("metrics", f"no metric '{key}'; {valid_choices(key, TITLES)}")

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> Row:
        """By position or by name; where groups repeat a name, by "group: name"."""
        if not isinstance(key, str):
            return self.rows[key]
        found = [row for row in self.rows if row.variant.label == key]
        found = found or [row for row in self.rows if row.variant.name == key]
        if len(found) != 1:
            raise KeyError(f"{key}: {valid_choices(key, (row.variant.label for row in self))}")
        return found[0]

    @property
    def failures(self) -> dict[str, tuple[str, ...]]:
        """The error messages of each variant that has a failed run."""
        return {row.variant.label: row.failures for row in self.rows if row.failures}

    def markdown(self) -> str:
        """Format the caption, table and notes as Markdown."""
        blocks = [f"{markdown_text(self.caption)}\n"] if self.caption else []
        blocks.append(markdown_table([self._for_reading(row) for row in self.rows]))
        for title, lines in self._footers():
            blocks += [f"{title}\n", "".join(f"- {markdown_text(line)}\n" for line in lines)]
        return "\n".join(blocks)

    def latex(self) -> str:
        """Format as a LaTeX `table` environment, which needs the booktabs package."""
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{latex_text(self.caption)}}}"]
        cells = [self._for_reading(row) for row in self.rows]
        lines.append(latex_table(cells, text_columns=("Group", "Variant")).rstrip())
        for title, notes in self._footers():
            lines += [r"\begin{flushleft}\footnotesize", title, r"\begin{itemize}"]
            lines += [rf"\item {latex_text(note)}" for note in notes]
            lines += [r"\end{itemize}", r"\end{flushleft}"]
        return "\n".join([*lines, r"\end{table}", ""])

    def csv(self) -> str:
        """Format every metric as CSV, at full precision."""
        return csv_table(self.records())

    def records(self) -> list[dict[str, Any]]:
        """Return the CSV's rows, for `pandas.DataFrame`. A missing metric is None."""
        return [self._for_computing(row) for row in self.rows]

    def save(self, stem: str | Path) -> None:
        """Write STEM.md, STEM.csv and STEM.tex, replacing earlier ones."""
        for suffix, text in (("md", self.markdown()), ("csv", self.csv()), ("tex", self.latex())):
            with atomic_output(f"{stem}.{suffix}", overwrite=True) as partial:
                partial.write_text(text, encoding="utf-8")

    __repr__ = _repr_markdown_ = markdown

    def _footers(self) -> list[tuple[str, tuple[str, ...]]]:
        both = [("Notes:", self.notes), ("Departures from the paper:", self.departures)]
        return [(title, lines) for title, lines in both if lines]

    def _group(self, row: Row) -> list[Row]:
        return [each for each in self.rows if each.variant.group == row.variant.group]

    def _for_reading(self, row: Row) -> dict[str, str]:
        group, paper = self._group(row), _published(row)
        compared = "reference" if row is group[0] else str(row.difference or "-")
        count = f"{row.scored}" + (
            f" (+{row.unanswered} without an estimate)" if row.unanswered else ""
        )
        given = list(PUBLISHED)
        while given and all(_published(each)[given[-1]] is None for each in self.rows):
            given.pop()
        titles = " / ".join(TITLES[key].removeprefix("Rate ") for key in given)
        figures = " / ".join("-" if paper[key] is None else f"{paper[key]:g}" for key in given)
        return {
            "Group": row.variant.group,
            "Variant": row.variant.name,
            **{TITLES[k]: row.figures[k].text(3 if k == "pearson_r" else 2) for k in self.metrics},
            "ΔMAE (95% interval)": compared if len(group) > 1 else "",
            "n": count if row.results else "failed",
            "Recordings skipped": str(row.skipped_recordings or ""),
            f"Paper, real data: {titles}": figures if row.variant.paper else "",
        }

    def _for_computing(self, row: Row) -> dict[str, Any]:
        figures = {
            f"{key}_{part}": value
            for key, spread in row.figures.items()
            for part, value in spread._asdict().items()
        }
        difference = row.difference or Difference(np.nan, np.nan, np.nan, 0)
        figures |= {f"difference_{key}": value for key, value in difference._asdict().items()}
        return {
            "group": row.variant.group,
            "variant": row.variant.name,
            "simulated": self.simulated,
            "seeds": len(row.results),
            "count": row.scored,
            "unanswered": row.unanswered,
            "skipped_recordings": row.skipped_recordings,
            **{key: None if np.isnan(value) else value for key, value in figures.items()},
            "within_spread": _within_spread(row, self._group(row)[0]),
            **{f"paper_{key}": value for key, value in _published(row).items()},
            "failures": " ".join(row.failures),
            "departures": " ".join(self.departures),
        }


def _published(row: Row) -> dict[str, float | None]:
    return dict.fromkeys(PUBLISHED) | dict(zip(PUBLISHED, row.variant.paper or (), strict=False))


def _within_spread(row: Row, reference: Row) -> str:
    if np.isnan([spread.sd for spread in row.figures.values()]).all():
        return "unknown"
    alike = [TITLES[key] for key in COMPARED if row.figures[key].overlaps(reference.figures[key])]
    return "(reference)" if row is reference else ", ".join(alike) or "no"
