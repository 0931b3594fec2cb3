import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rppg_jax.eval import PROTOCOLS, RecordingScore, Scores, WindowScore
from rppg_jax.experiments import Spread, Table, Variant, csv_table, latex_table, markdown_table
from rppg_jax.experiments.rows import paired_difference, summarize
from rppg_jax.report.entries import Entry

AWKWARD = "=a_b & 50% | <b>*x*</b> $1 #2 {\\c} [d] ~^\nnext"


def scored(errors_by_seed, per_subject=1, label=b""):
    """One result for each seed, with these errors. Each recording has two windows."""

    def entry(errors):
        rows = tuple(
            RecordingScore(
                f"r{at}",
                {"subject": at // per_subject},
                70 + at + error,
                70 + at,
                windows=(WindowScore(0, 30, 70 + error, 70), WindowScore(10, 40, 70, 70)),
            )
            for at, error in enumerate(errors)
        )
        digests = {row.name: label for row in rows}
        return Entry("", "", Scores(PROTOCOLS["physbench"], rows), "", False, digests)

    return [[entry(errors)] for errors in errors_by_seed]


def test_the_interval_is_paired_and_agrees_with_a_t_test():
    rng = np.random.default_rng(0)
    reference = rng.uniform(2, 30, 80)
    better = reference - rng.normal(0.5, 0.4, (3, 80))
    found = paired_difference(scored(better), scored([-reference]), "video")
    expected = stats.ttest_rel(better.mean(axis=0), reference).confidence_interval()
    assert found.mae_bpm == pytest.approx(better.mean() - reference.mean())
    assert (found.low_bpm, found.high_bpm) == pytest.approx(expected, abs=0.006)
    by_window = paired_difference(scored(better), scored([reference]), "window")
    assert by_window[:3] == pytest.approx(np.array(found[:3]) / 2)


def test_more_recordings_of_the_same_subjects_do_not_narrow_the_interval():
    errors, zeros = np.random.default_rng(1).uniform(0, 5, 12), np.zeros(12)
    few = paired_difference(scored([errors]), scored([zeros]), "video")
    many = paired_difference(scored([errors.repeat(6)], 6), scored([zeros.repeat(6)], 6), "video")
    assert many == pytest.approx(few)
    assert paired_difference(scored([errors], label=b"other"), scored([zeros]), "video") is None


def test_a_difference_is_within_the_spread_only_if_the_spreads_meet():
    assert Spread(1.0, 0.3).overlaps(Spread(1.5, 0.25))
    assert not Spread(1.0, 0.2).overlaps(Spread(1.5, 0.25))
    assert not Spread(1.0, np.nan).overlaps(Spread(1.0, np.nan))


def test_a_table_is_saved_in_three_formats_with_text_kept_as_text(tmp_path):
    first, second = scored([[1, 1], [3, 3]]), scored([[1, 1], [1, 1]])
    rows = [
        summarize(Variant("base", "pos", paper=(1.5, None, 0.9)), first, "video"),
        summarize(Variant(AWKWARD, "pos"), second, "video"),
    ]
    rows[1] = rows[1]._replace(difference=paired_difference(second, first, "video"))
    rows = tuple(row._replace(results=((), ())) for row in rows)
    Table(rows, "100%", ("mae_bpm",), departures=("Not_so #1.",)).save(tmp_path / "t.1")
    text, sheet, latex = (
        (tmp_path / f"t.1.{end}").read_text("utf-8") for end in ("md", "csv", "tex")
    )

    assert "| base | 2.00 ± 1.41 | reference | 2 | 1.5 / - / 0.9 |\n" in text
    assert r"| =a_b \& 50% \| \<b\>\*x\*\</b\> \$1 #2 {\\c} \[d\] \~^ next | 1.00 | -1.00 (" in text
    assert text.endswith("Departures from the paper:\n\n- Not_so #1.\n")
    base, other = csv.DictReader(io.StringIO(sheet))
    assert float(base["mae_bpm_sd"]) == pytest.approx(2**0.5)
    assert (other["variant"], other["difference_mae_bpm"]) == (
        f"'{' '.join(AWKWARD.split())}",
        "-1.0",
    )
    for expected in (r"\caption{100\%}", r"\toprule", r"2.00 $\pm$ 1.41", r"\item Not\_so \#1."):
        assert expected in latex
    assert r"=a\_b \& 50\% \textbar{} \textless{}b\textgreater{}{*}x{*}" in latex


@given(st.text(st.sampled_from(AWKWARD + '\r\x00",@+-'), min_size=1))
def test_no_text_adds_a_cell_a_row_or_a_command(text):
    rows = [{"a": text, "b": 1}]
    *_, line = lines = markdown_table(rows).splitlines()
    assert len(lines) == 3 and re.sub(r"\\.", "", line).count("|") == 3
    body = latex_table(rows).splitlines()[4].removesuffix(r" & 1 \\")
    assert not set(re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]?\}", "", body)) & set(
        "\\&%$#_{}~^"
    )
    _, (cell, number) = csv.reader(io.StringIO(csv_table(rows)))
    assert number == "1" and not cell.startswith(tuple("=+-@"))


@pytest.mark.slow
def test_the_latex_compiles_and_shows_awkward_text_as_it_is(tmp_path, skip_outside_ci):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        skip_outside_ci("needs pdflatex with booktabs, and pdftotext")
    first, second = scored([[1, 1], [3, 3]]), scored([[1, 1], [1, 1]])
    base = summarize(Variant("base", "pos", paper=(1.5, None, 0.9)), first, "video")
    other = summarize(Variant(AWKWARD, "pos"), second, "video")
    rows = base, other._replace(difference=paired_difference(second, first, "video"))
    notes = (rf"\input{{absent}} {AWKWARD}",)
    Table(rows, "100% & more", ("mae_bpm",), notes, notes).save(tmp_path / "table")
    body = r"\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}" + body)
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True)
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, text=True)
    assert all(part in text for part in ("100% & more", r"\input{absent}", "2.00 ± 1.41"))
