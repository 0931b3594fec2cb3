"""The report: one HTML file that needs no other, and its figures as files."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

import rppg_jax
from rppg_jax.eval import PROTOCOLS, Protocol
from rppg_jax.report import figures, markup, rendering, statistics, tables
from rppg_jax.report.breakdown import MAX_GROUPS, Breakdown, breakdowns
from rppg_jax.report.entries import Entry, load_entries, scored_rows, subject
from rppg_jax.report.markup import Html, counted, name_of, note, tag
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, require_distinct, require_new

# The browser itself then holds the page to making no request and running no script.
CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Takes a figure, what it shows, and the words of its file name; gives its place in the page.
Draw = Callable[..., Html]


def write_report(
    results: Sequence[str | Path],
    out: str | Path,
    *,
    protocol: str | Protocol = "physbench",
    by: Sequence[str] = (),
    figures_dir: str | Path | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Compare result files. Returns the files written, the page first."""
    if not results:
        raise InputError("report", "no file given; name a RESULT.h5")
    if seed < 0:
        raise InputError("--seed", "must be 0 or more")
    require_distinct(out, *results)
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(out, "is not an HTML file name; end it in .html")
    out = require_new(out, overwrite)
    if figures_dir is not None:
        require_new(Path(figures_dir) / "mae.pdf", overwrite)

    entries = load_entries(results, protocol)
    groups = breakdowns(entries, by, seed)
    drawn: dict[str, Figure] = {}
    missing: set[str] = set()

    def draw(figure: Figure, shows: str, *words: object) -> Html:
        drawn[rendering.file_stem(*words)] = figure
        missing.update(rendering.choose_fonts(figure))
        bar.update()
        return tag("img", src=rendering.svg_address(figure), alt=f"{shows}: {words[-1]}")

    with rendering.figure_style():
        with progress(label="drawing", unit="figure") as bar:
            page = _page(entries, _sections(entries, groups, draw, seed), seed)
        saved = {
            require_new(Path(figures_dir) / f"{stem}.{suffix}", overwrite): figure
            for stem, figure in drawn.items()
            for suffix in rendering.FORMATS
            if figures_dir is not None
        }
        for path, figure in progress(saved.items(), label="figures", unit="file"):
            rendering.save_figure(figure, path, overwrite)
    if missing and saved:
        letters = "".join(sorted(missing)[:10])
        notice(f"no installed font has '{letters}': the PDF and PNG figures show boxes for these")
    with atomic_output(out, overwrite) as partial:
        partial.write_text(page, encoding="utf-8")
    return [out, *saved]


def _grid(cells: Sequence[object]) -> Html:
    return tag("div", [tag("div", cell) for cell in cells], class_="grid")


def _sections(
    entries: Sequence[Entry], groups: Sequence[Breakdown], draw: Draw, seed: int
) -> dict[str, Sequence[object]]:
    def each(kind: str, shows: str, made: Mapping[int, Figure]) -> Html:
        return _grid([draw(made[at], shows, kind, at + 1, entries[at].label) for at in made])

    return {
        "Heart rate": _rates(entries, draw, seed),
        "Differences": _differences(entries, seed),
        "Agreement": [
            note(
                "One point per recording. In the Bland-Altman plots, the dashed limits of "
                f"agreement are the bias ± {statistics.LIMITS_SD} sample standard deviations."
            ),
            each("agreement", "Scatter and Bland-Altman", figures.agreement_figures(entries)),
            tables.limits_table(entries),
        ],
        "HRV and waveform": [
            tables.hrv_table(entries, seed),
            each("hrv", "Predicted against true HRV", figures.hrv_figures(entries)),
            tables.waveform_table(entries, seed),
            [
                note(name_of(entry), " outputs no waveform, so it has none of these figures.")
                for entry in entries
                if entry.rate_only
            ],
        ],
        "Breathing": _breathing(entries, seed),
        "By attribute": _by_attribute(entries, groups, draw),
        "Worst recordings": _worst(entries),
        "Skipped": _skipped(entries),
    }


def _rates(entries: Sequence[Entry], draw: Draw, seed: int) -> list[object]:
    windows = {
        f"{entry.scores.protocol.window_s:.3g} s, {entry.scores.protocol.step_s:.3g} s apart": None
        for entry in entries
    }
    maes = [statistics.mae_bpm(entry.scores.recordings, seed) for entry in entries]
    scored = any(scored_rows(entry.scores) for entry in entries)
    chart = draw(figures.mae_figure(entries, maes), "Each result", "mae") if scored else None
    windowed = list(filter(_has_windows, entries))
    return [
        note(
            f"Below each value is its {statistics.CONFIDENCE_PERCENT}% confidence interval. No "
            "estimate: the reference had a value and the prediction had none, so it is excluded "
            "from the error metrics."
        ),
        tag("h3", "Per video"),
        tables.rates_table(entries, "video", seed),
        tag("div", chart, class_="lone"),
        tag("h3", f"Per window ({'; '.join(windows)})"),
        tables.rates_table(windowed, "window", seed) if windowed else None,
        [note(name_of(e), _why_no_windows(e)) for e in entries if not _has_windows(e)],
    ]


def _breathing(entries: Sequence[Entry], seed: int) -> list[Html]:
    having = [e for e in entries if e.scores.breathing.count or e.scores.breathing.unanswered]
    parts = [note("Breaths a minute, per video."), tables.rates_table(having, "breathing", seed)]
    return parts if having else []


def _has_windows(entry: Entry) -> bool:
    return bool(entry.scores.window.count or entry.scores.window.unanswered)


def _why_no_windows(entry: Entry) -> str:
    if not scored_rows(entry.scores):
        return " has no windows, since no recording was scored."
    if any(row.windows for row in entry.scores.recordings):
        return " has no window in which the reference gives a heart rate."
    length_s = entry.scores.protocol.window_s
    hint = " The repss protocol has shorter windows." * (length_s > PROTOCOLS["repss"].window_s)
    return f" has no windows, since each recording is shorter than {length_s:.3g} s.{hint}"


def _differences(entries: Sequence[Entry], seed: int) -> list[object]:
    if len(entries) < 2:
        return []
    pairs = statistics.paired_differences(entries, seed)
    if not pairs:
        return [note("No two results scored the same recording, so none can be paired.")]
    caveat = note(
        "Paired on the recordings that both results scored, which is more informative than "
        "whether two confidence intervals above overlap. The intervals account neither for "
        "multiple comparisons nor for the variation between training seeds."
    )
    return [caveat, tables.differences_table(pairs)]


def _by_attribute(entries: Sequence[Entry], groups: Sequence[Breakdown], draw: Draw) -> list[Html]:
    if not groups:
        return [note("No attribute sorts the scored recordings into groups.")]
    cells = []
    for at, group in enumerate(groups, 1):
        summary = tag("summary", f"MAE (bpm) and counts by {group.name}")
        cells.append([tag("details", summary, tables.breakdown_table(entries, group))])
        if len(group.groups) <= MAX_GROUPS + 1:  # One more, for recordings without a value.
            figure = figures.breakdown_figure(entries, group)
            cells[-1].insert(0, draw(figure, "MAE by attribute", "by", at, group.name))
    return [note("A point without an error bar is based on one subject."), _grid(cells)]


def _worst(entries: Sequence[Entry]) -> list[object]:
    parts: list[object] = [
        [tag("h3", name_of(entry)), tables.worst_table(entry)]
        for entry in entries
        if scored_rows(entry.scores)
    ]
    hint = "The reference waveform is grey, and both are band-pass filtered. rppg view shows more."
    return [note(hint if parts else "No recording was scored."), *parts]


def _skipped(entries: Sequence[Entry]) -> list[object]:
    parts: list[object] = [
        [tag("h3", name_of(entry)), tables.skipped_list(entry)]
        for entry in entries
        if entry.scores.skipped
    ]
    return parts or [note("No recording was skipped.")]


def _warnings(entries: Sequence[Entry]) -> list[Html]:
    scored = [scored_rows(entry.scores) for entry in entries]
    rosters = {
        frozenset((row.name, entry.label_digests[row.name]) for row in rows)
        for entry, rows in zip(entries, scored, strict=True)
    }
    few = any(0 < len(set(map(subject, rows))) < statistics.FEW_SUBJECTS for rows in scored)
    cautions = {
        "Results marked simulated come from simulated faces. They do not show how a method "
        "performs on real people.": any(entry.simulated for entry in entries),
        "The results did not all score the same recordings, so their metrics are not directly "
        "comparable. The Differences section compares the recordings that they share.": len(rosters)
        > 1,
        f"A result has fewer than {statistics.FEW_SUBJECTS} subjects. Its confidence intervals "
        "are too narrow, and with one subject there are none.": few,
    }
    return [tag("p", text, class_="caution") for text, holds in cautions.items() if holds]


def _page(entries: Sequence[Entry], sections: Mapping[str, Sequence[object]], seed: int) -> str:
    method = f"{counted(len(entries), 'result')} · {markup.method(entries[0].scores.protocol)}"
    anchors = {title: rendering.file_stem(title) for title, parts in sections.items() if parts}
    body = [
        tag("header", tag("h1", "rPPG report"), note(method)),
        tag("nav", [tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items()]),
        tag("section", _warnings(entries), tables.files_table(entries), id="files"),
        [
            tag("section", tag("h2", title), *sections[title], id=at)
            for title, at in anchors.items()
        ],
        tag(
            "footer",
            f"Confidence intervals: percentile bootstrap over subjects, {statistics.RESAMPLES:,} "
            f"resamples, seed {seed}. Made by rppg-jax {rppg_jax.__version__}; not a medical "
            "device.",
        ),
    ]
    policy = tag("meta", http_equiv="Content-Security-Policy", content=CONTENT_POLICY)
    title = f"rPPG report: {', '.join(entry.label for entry in entries[:4])}"
    return markup.page(title, ["report.css"], body, policy)
