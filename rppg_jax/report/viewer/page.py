"""The viewer's page: one for each browser tab."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, ClassVar

import numpy as np
import panel as pn
import param

from rppg_jax.eval import RecordingScore
from rppg_jax.eval.sampling import sample_rate_hz
from rppg_jax.report.entries import Entry, error_bpm, printable, worst_first
from rppg_jax.report.markup import Html, number, tag
from rppg_jax.report.traces import Waves, read_waves
from rppg_jax.report.viewer.frames import find_video
from rppg_jax.report.viewer.plots import Plots
from rppg_jax.utils.errors import InputError

_FILES = files("rppg_jax.report.viewer")
_STYLE = _FILES.joinpath("viewer.css").read_text("utf-8")
_NO_WAVES = Waves(np.empty(0), np.empty(0), np.empty(0))


class Player(pn.custom.JSComponent):
    """The face video and its controls; `Page._clip` says what it is told."""

    clip = param.Dict()
    _esm = _FILES.joinpath("player.js").read_text("utf-8")
    _stylesheets: ClassVar[list[str]] = [_STYLE]


class Page:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self._rows: list[RecordingScore] = []
        self._waves = _NO_WAVES
        wide: dict[str, Any] = {"sizing_mode": "stretch_width", "stylesheets": [_STYLE]}
        titles = {entry.title: at for at, entry in enumerate(entries)}
        self._result = pn.widgets.Select(name="Result", options=titles, **wide)
        self._recording = pn.widgets.Select(size=24, **wide)
        self._filtered = pn.widgets.Checkbox(name="Band-pass filter the waveforms", value=True)
        self._facts = pn.pane.HTML(disable_math=True, **wide)
        self._player = Player(width=220, margin=(8, 10))
        self._plots = Plots()
        self._choose_result()
        self._result.param.watch(lambda _: self._choose_result(), "value")
        self._recording.param.watch(lambda _: self._show(), "value")
        self._filtered.param.watch(lambda on: self._plots.show_waves(self._waves, on.new), "value")

    def layout(self) -> pn.Row:
        wide: dict[str, Any] = {"sizing_mode": "stretch_width"}
        waves, spectrum, rates = (
            pn.pane.Bokeh(plot, **wide)
            for plot in (self._plots.waves, self._plots.spectrum, self._plots.rates)
        )
        hint = "Click the waveform to seek; drag it to pan, and scroll to zoom."
        side = pn.Column(
            self._result,
            pn.pane.HTML("Recordings, worst first", margin=(8, 10, 0, 10)),
            self._recording,
            self._filtered,
            pn.pane.HTML(hint, styles={"color": "#5b6472"}),
            width=260,
            styles={"background": "#f5f6f8", "min-height": "100vh", "padding-top": "10px"},
        )
        upper, lower = pn.Row(self._player, waves, **wide), pn.Row(spectrum, rates, **wide)
        return pn.Row(side, pn.Column(self._facts, upper, lower, margin=10, **wide), **wide)

    @property
    def _entry(self) -> Entry:
        return self._entries[self._result.value]

    def _choose_result(self) -> None:
        self._rows = worst_first(self._entry.scores)
        options = {_choice(at, row): at for at, row in enumerate(self._rows)}
        # A change of value shows the recording; if the first was chosen already, there is none.
        unchanged = self._recording.value in (0, None)
        self._recording.param.update(options=options, value=0 if options else None)
        if unchanged:
            self._show()

    def _show(self) -> None:
        entry, at = self._entry, self._recording.value
        nothing = RecordingScore("No recordings", skipped="this result holds none")
        row = self._rows[at] if self._rows and at is not None else nothing
        self._waves, why = _NO_WAVES, "This recording was not evaluated."
        if row.name in entry.label_digests:
            try:
                self._waves, why = read_waves(entry.path, row.name), ""
            except InputError as error:
                why = printable(error)
        with pn.io.hold():
            self._facts.object = str(_facts(entry, row))
            self._plots.show(row, self._waves, entry.scores.protocol, self._filtered.value)
            self._player.clip = self._clip(row, why)

    def _clip(self, row: RecordingScore, why: str) -> dict[str, Any]:
        """`why` there is no video is empty if there is one."""
        times_s = self._waves.times_s
        clip = {
            "address": f"frames/{self._result.value}/{self._recording.value}",
            "duration_s": float(times_s.max(initial=0)),
            "frame_s": float(np.nan_to_num(1 / sample_rate_hz(times_s), nan=1)),
        }
        if not why:
            try:
                video = find_video(self._entry.path, row.name)
                return clip | {"why": "", "height": video.height, "width": video.width}
            except InputError as error:
                why = f"Waveforms only. {printable(error)}."
        return clip | {"why": why, "height": 1, "width": 1}


def _choice(rank: int, row: RecordingScore) -> str:
    error = "skipped" if row.skipped else f"{number(error_bpm(row), 1, signed=True)} bpm"
    return f"{rank + 1}. {error} · {printable(row.name)}"


def _facts(entry: Entry, row: RecordingScore) -> Html:
    sdnn = (number(hrv.sdnn_ms, 0) for hrv in (row.true_hrv, row.predicted_hrv))
    tiles = {
        "True (bpm)": number(row.true_bpm, 1),
        "Predicted (bpm)": number(row.predicted_bpm, 1),
        "Error (bpm)": number(error_bpm(row), 1, signed=True),
        "Waveform r": number(row.waveform_r),
        "SNR (dB)": number(row.snr_db, 1),
        "SDNN, true / predicted (ms)": " / ".join(sdnn),
        "Coverage (%)": number(100 * row.coverage, 0),
    }
    attributes = [
        f"{key}={round(value, 2) if isinstance(value, float) else value}"
        for key, value in row.attributes.items()
        if key != "simulated"
    ]
    badge = tag("span", "simulated", class_="badge") if entry.simulated else None
    return tag(
        "div",
        tag("h1", row.name, badge),
        tag("p", " · ".join([f"{entry.scores.protocol.name} protocol", *attributes])),
        tag("p", f"Skipped: {row.skipped}", class_="skipped") if row.skipped else None,
        tag(
            "div",
            [tag("div", tag("small", k), tag("b", v)) for k, v in tiles.items()],
            class_="tiles",
        ),
        class_="facts",
    )
