"""The viewer's plots. No user's text goes into them: Bokeh would read "$$" as mathematics."""

import numpy as np
from bokeh.models import ColumnDataSource, CustomJS, Image, LinearColorMapper, Range, Range1d
from bokeh.models.annotations.geometry import Span
from bokeh.palettes import Blues256
from bokeh.plotting import figure

from rppg_jax.eval import Protocol, RecordingScore
from rppg_jax.report import traces

COLOURS = {"true": "#8b93a1", "predicted": "#0072b2"}
RATE_LINE_PX = {"true": 6, "predicted": 2}  # Both still show where they agree.
CURSOR = "#d55e00"
SHOWN_S = 10.0

# `player.js` hears this event, and finds the cursors and the range of the waves by their names.
_SEEK = "window.dispatchEvent(new CustomEvent('rppg-seek', {detail: cb_obj.x}))"


def _plot(title: str, x_label: str, height: int, tools: str = "") -> figure:
    plot = figure(title=title, height=height, sizing_mode="stretch_width", tools=tools)
    plot.update(
        x_range=Range1d(start=0, end=1), y_range=Range1d(start=0, end=1), toolbar_location=None
    )
    plot.update(outline_line_color=None, min_border_left=48)
    for axis in plot.axis:
        axis.update(axis_line_color="#9ca3af", major_tick_line_color="#9ca3af")
        axis.update(minor_tick_line_color=None, axis_label_text_font_style="normal")
    plot.grid.grid_line_color = "#eef0f3"
    plot.xaxis.axis_label = x_label
    return plot


def _set_range(axis: Range, start: float, end: float) -> None:
    axis.update(start=start, end=end, reset_start=start, reset_end=end)


class Plots:
    """Made once for a page; `show` swaps the data."""

    def __init__(self) -> None:
        self.waves = _plot("Waveform", "time (s)", 290, "xpan,xwheel_zoom")
        self.spectrum = _plot("Spectrum of the whole recording", "heart rate (bpm)", 270)
        self.rates = _plot(
            f"Heart rate in a sliding {traces.SLIDING_S:g} s window, over the prediction's "
            "spectrogram",
            "time (s)",
            270,
        )
        self.waves.update(
            x_range=Range1d(start=0, end=1, name="wave_range"), y_range=Range1d(start=-3.5, end=4.2)
        )
        self.waves.toolbar.update(active_scroll=self.waves.toolbar.tools[1])
        self.waves.yaxis.axis_label = "amplitude (z-score)"
        self.spectrum.y_range = Range1d(start=0, end=1.05)
        self.spectrum.yaxis.axis_label = "relative power"
        self.rates.yaxis.axis_label = "heart rate (bpm)"

        self._spectrogram = ColumnDataSource({key: [] for key in ("image", "x", "y", "dw", "dh")})
        shades = LinearColorMapper(palette=Blues256[:130:-1], low=0, high=1, nan_color="white")
        image = Image(image="image", x="x", y="y", dw="dw", dh="dh", color_mapper=shades)
        self.rates.add_glyph(self._spectrogram, image)
        self._lines: dict[str, ColumnDataSource] = {}
        for kind, colour in COLOURS.items():
            wave, spectrum, rate, mark = (
                self._line(f"{kind}_{what}") for what in ("wave", "spectrum", "rate", "mark")
            )
            self.waves.line(source=wave, color=colour, line_width=2, legend_label=kind)
            self.spectrum.line(source=spectrum, color=colour, line_width=2)
            self.spectrum.line(source=mark, color=colour, line_dash="dotted", line_width=2)
            self.rates.line(source=rate, color=colour, line_width=RATE_LINE_PX[kind])
        legend = self.waves.legend[0]
        legend.update(orientation="horizontal", click_policy="hide", border_line_color=None)
        legend.update(padding=2, margin=2)
        for name, plot in {"wave_cursor": self.waves, "rate_cursor": self.rates}.items():
            # It moves in the browser alone, and on a layer of its own, so no wave is drawn again.
            cursor = Span(location=0, dimension="height", name=name, level="overlay")
            cursor.update(line_color=CURSOR, line_width=2, syncable=False)
            plot.add_layout(cursor)
            plot.js_on_event("tap", CustomJS(code=_SEEK))

    def _line(self, name: str) -> ColumnDataSource:
        self._lines[name] = ColumnDataSource({"x": [], "y": []}, name=name)
        return self._lines[name]

    def show(
        self, row: RecordingScore, waves: traces.Waves, protocol: Protocol, filtered: bool
    ) -> None:
        axis_bpm = traces.rate_axis_bpm(protocol)
        duration_s = max(waves.times_s.max(initial=0), 1)
        for kind, rate_bpm in {"true": row.true_bpm, "predicted": row.predicted_bpm}.items():
            trace = traces.even_trace(waves.times_s, getattr(waves, kind))
            slides = traces.slide(trace, duration_s, protocol)
            lines = {
                "spectrum": (axis_bpm, traces.relative_power(trace.wave, trace.fs_hz, protocol)),
                "rate": (slides.centres_s, slides.rates_bpm),
                "mark": (np.full(2, rate_bpm), np.array([0, 1.05])),
            }
            for what, (x, y) in lines.items():
                self._lines[f"{kind}_{what}"].data = {"x": x, "y": y}
        self._show_spectrogram(slides, axis_bpm)  # The loop ends on the prediction.
        self.show_waves(waves, filtered)
        _set_range(self.waves.x_range, 0, min(SHOWN_S, duration_s))
        _set_range(self.spectrum.x_range, axis_bpm[0], axis_bpm[-1])
        _set_range(self.rates.x_range, 0, duration_s)
        _set_range(self.rates.y_range, axis_bpm[0], axis_bpm[-1])

    def show_waves(self, waves: traces.Waves, filtered: bool) -> None:
        for kind in COLOURS:
            trace = traces.even_trace(waves.times_s, getattr(waves, kind))
            wave = traces.drawn_wave(trace, filtered).astype(np.float32)
            self._lines[f"{kind}_wave"].data = {"x": trace.times_s, "y": wave}

    def _show_spectrogram(self, slides: traces.Slides, axis_bpm: np.ndarray) -> None:
        step_s = slides.centres_s[1] - slides.centres_s[0] or 2 * slides.centres_s[0]
        self._spectrogram.data = {
            "image": [np.ascontiguousarray(slides.power.T, np.float32)],
            "x": [slides.centres_s[0] - step_s / 2],
            "y": [axis_bpm[0] - 0.5],
            "dw": [np.ptp(slides.centres_s) + step_s],
            "dh": [len(axis_bpm)],
        }
