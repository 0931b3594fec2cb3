"""The viewer's page: one recording, with every result that holds it. Its address says which."""

import json
from collections.abc import Mapping, Sequence
from urllib.parse import urlencode

import bokeh
import numpy as np
from bokeh.embed import json_item

from rppg_jax.eval import RecordingScore
from rppg_jax.eval.sampling import sample_rate_hz
from rppg_jax.report import markup
from rppg_jax.report.entries import Entry, error_bpm, worst_first
from rppg_jax.report.markup import Html, name_of, note, number, table, tag
from rppg_jax.report.tables import RECORDING_HEADER, recording_cells
from rppg_jax.report.traces import read_waves
from rppg_jax.report.viewer.frames import find_video
from rppg_jax.report.viewer.plots import TRUE_COLOUR, Shown, plots
from rppg_jax.utils.errors import InputError

BOKEH_JS = f"bokeh-{bokeh.__version__}.js"
SPEEDS = (0.25, 0.5, 1, 2)


def render(entries: Sequence[Entry], query: Mapping[str, str], version: str) -> Html:
    """`query` may name the `result` that sorts the list and the `recording`, and ask for `raw`."""
    names = [entry.path.name for entry in entries]
    keys = names if len(set(names)) == len(names) else [str(entry.path) for entry in entries]
    key, raw = query.get("result", keys[0]), "raw" in query
    chosen = entries[keys.index(key) if key in keys else 0]
    rows = worst_first(chosen.scores)
    name = query.get("recording", rows[0].name if rows else "")

    def address(result: Entry = chosen, recording: str = name, raw: bool = raw) -> str:
        fields = {"result": keys[result.index], "recording": recording, "raw": "1" * raw}
        return "?" + urlencode({k: v for k, v in fields.items() if v}, errors="surrogateescape")

    def option(text: str, value: str, selected: bool) -> Html:
        return tag("option", text, value=value, selected=selected)

    results = [option(entry.title, address(entry), entry is chosen) for entry in entries]
    recordings = [
        option(_choice(rank, row), address(recording=row.name), row.name == name)
        for rank, row in enumerate(rows, 1)
    ]
    filtered = tag("input", type="checkbox", value=address(raw=not raw), checked=not raw)
    side = [
        tag("label", "Sort by the error of", tag("select", results, id="result")),
        tag("select", recordings, id="recording", size=2, autofocus=True, aria_label="Recording"),
        tag("label", filtered, "Band-pass filter the waveforms"),
        note("Click a plot to seek. Drag the waveform to pan, and scroll on it to zoom."),
    ]
    absent = None if key in keys else _caution(f"The viewer was not started with {key}.")
    main = tag("main", absent, _recording(entries, chosen, name, raw, version))
    body = [tag("form", side, autocomplete="off"), main]
    return _page(name, body, version, data_address=address(), data_recording=name)


def render_error(error: InputError, version: str) -> Html:
    return _page("", tag("main", _caution(error)), version)


def _page(title: str, body: object, version: str, **data: str) -> Html:
    scripts = [tag("script", src=BOKEH_JS), tag("script", src="page.js", type="module")]
    banner = tag("p", id="banner", role="alert", hidden=True)
    styles = ["report.css", "viewer/viewer.css"]
    parts = [banner, body, scripts]
    return markup.page(f"{title} · rppg view", styles, parts, data_version=version, **data)


def _caution(text: object) -> Html:
    return tag("p", text, class_="caution")


def _choice(rank: int, row: RecordingScore) -> str:
    error = "skipped" if row.skipped else f"{number(error_bpm(row), 1, signed=True)} bpm"
    return f"{rank}. {error} · {row.name}"


def _recording(
    entries: Sequence[Entry], chosen: Entry, name: str, raw: bool, version: str
) -> list[object]:
    rows = {e.index: row for e in entries for row in e.scores.recordings if row.name == name}
    if not rows:
        return [_caution(f"No result has a recording '{name}'." if name else "No recordings.")]
    # Another dataset may have another person under the same name.
    holders = sorted((e for e in entries if name in e.label_digests), key=lambda e: e is not chosen)
    same = [e for e in holders if e.label_digests[name] == holders[0].label_digests[name]]
    shown = [Shown(entry, rows[entry.index], read_waves(entry.path, name)) for entry in same]

    def line(entry: Entry) -> list[object]:
        row, drawn = rows.get(entry.index), any(entry is other for other in same)
        box = tag("input", type="checkbox", value=entry.index, checked=drawn, disabled=not drawn)
        label = tag("label", box, name_of(entry))
        if row is None:
            return [label, "Does not have this recording."]
        if name in entry.label_digests and not drawn:
            return [label, "Its recording of this name has another reference waveform."]
        return [label, f"Skipped: {row.skipped}"] if row.skipped else [label, *_figures(row)]

    facts = [
        f"{key}={round(value, 2) if isinstance(value, float) else value}"
        for key, value in (shown[0].row.attributes if shown else {}).items()
        if key != "simulated"
    ]
    header = ["Result", *RECORDING_HEADER, "SDNN, true / predicted (ms)", "Coverage (%)"]
    return [
        tag("h1", name),
        note(" · ".join([markup.method(chosen.scores.protocol), *facts])),
        table(header, map(line, entries)),
        tag("div", _player(shown, version), _plots(shown, raw), id="plots") if shown else None,
    ]


def _figures(row: RecordingScore) -> list[object]:
    sdnn = " / ".join(number(hrv.sdnn_ms, 0) for hrv in (row.true_hrv, row.predicted_hrv))
    return [*recording_cells(row), sdnn, number(100 * row.coverage, 0)]


def _plots(shown: Sequence[Shown], raw: bool) -> list[Html]:
    true = tag("small", tag("span", class_="dot", style=f"background:{TRUE_COLOUR}"), "reference")
    reset = tag("button", "Reset zoom", id="reset")
    return [
        tag(
            "figure",
            tag("figcaption", title, [true, reset] if plot.name == "wave" else None),
            tag("div", data_plot=json.dumps(json_item(plot))),
            class_=plot.name,
        )
        for title, plot in plots(shown, filtered=not raw)
    ]


def _player(shown: Sequence[Shown], version: str) -> Html:
    """With the face from the first result whose dataset is still there."""
    name, times_s = shown[0].row.name, shown[0].waves.times_s
    screen, causes = tag("canvas", hidden=True), []
    for entry, *_ in shown:
        try:
            video = find_video(entry.path, name)
        except InputError as error:
            causes.append(f"Waveforms only. {error}.")
            continue
        fields = urlencode({"version": version, "index": entry.index, "recording": name})
        size = {"width": video.width, "height": video.height}
        screen, causes = tag("canvas", data_address=f"frames?{fields}", **size), []
        break
    frame_s = np.nan_to_num(1 / sample_rate_hz(times_s), nan=1)
    time = {"max": times_s.max(initial=0), "data_frame_s": frame_s, "aria_label": "Time"}
    speeds = [tag("option", f"{each}\u00d7", value=each, selected=each == 1) for each in SPEEDS]
    controls = [tag("button", "Play"), tag("output"), tag("select", speeds, aria_label="Speed")]
    return tag(
        "div",
        tag("div", screen, tag("p", causes[:1], hidden=not causes), class_="screen"),
        tag("input", type="range", min=0, step="any", **time),
        tag("div", controls, class_="controls"),
        id="player",
    )
