"""Rows of cells as Markdown, CSV and LaTeX. Whatever a cell holds comes out as plain text."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rppg_jax.report.entries import printable

Rows = Sequence[Mapping[str, Any]]

# An underscore inside a word, as in `my_model`, means nothing to Markdown.
_MARKDOWN = re.compile(r"[\\`*|<>\[\]$&~]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = {
    **{special: f"\\{special}" for special in "&%$#_{}"},
    # After a row's `\\`, a bracket or a star would be read as its argument.
    **{special: f"{{{special}}}" for special in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "Δ": r"$\Delta$",
}


def _one_line(cell: Any) -> str:
    return printable(" ".join(str(cell).split()))


def markdown_text(cell: Any) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(cell))


def latex_text(cell: Any) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(cell))
    return re.sub("-(?=-)", "-{}", escaped)


def _grid(rows: Rows) -> list[list[Any]]:
    """The header and the rows, in the columns that hold anything."""
    columns = [key for key in rows[0] if any(row[key] != "" for row in rows)]
    return [columns, *([row[key] for key in columns] for row in rows)]


def markdown_table(rows: Rows) -> str:
    """Format mappings with the same keys as a Markdown table, omitting empty columns."""
    header, *body = ([markdown_text(cell) for cell in line] for line in _grid(rows))
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))


def latex_table(rows: Rows, text_columns: Sequence[str] = ()) -> str:
    """Format rows as a booktabs `tabular`. Columns not in `text_columns` are right-aligned."""
    grid = _grid(rows)
    header, *body = (" & ".join(map(latex_text, line)) + r" \\" for line in grid)
    aligned = "".join("l" if column in text_columns else "r" for column in grid[0])
    lines = [rf"\begin{{tabular}}{{{aligned}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def csv_table(rows: Rows) -> str:
    """Format rows as CSV. Text that a spreadsheet would run as a formula gets a leading quote."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        text = _one_line(cell)
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

    sheet = io.StringIO()
    lines = [list(rows[0]), *([row[key] for key in rows[0]] for row in rows)]
    csv.writer(sheet, lineterminator="\n").writerows(map(inert, line) for line in lines)
    return sheet.getvalue()
