"""The viewer's plots. No user's text goes into them: Bokeh would read "$$" as mathematics."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from bokeh.models import CustomJS, LinearColorMapper, PanTool, Range1d, WheelZoomTool
from bokeh.models.annotations.geometry import Span
from bokeh.palettes import Greys256
from bokeh.plotting import figure

from rppg_jax.data.result import ResultRecording
from rppg_jax.eval import Protocol, RecordingScore
from rppg_jax.eval.sampling import Wave
from rppg_jax.report import traces
from rppg_jax.report.entries import Entry
from rppg_jax.report.markup import number

TRUE_COLOUR = "#9ca3af"
SHOWN_S = 10.0
MAX_CHANNELS = 4
# `page.js` hears this event. It finds the cursors, the lines and the zoom by their names and tags.
_SEEK = "window.dispatchEvent(new CustomEvent('rppg-seek', {detail: cb_obj.x}))"

# Bokeh ignores `min_interval` under a wheel that may zoom out at the recording's ends.
_AT_LEAST_A_SECOND = """if (cb_obj.end - cb_obj.start < 0.999) {
  const start = Math.min(Math.max((cb_obj.start + cb_obj.end - 1) / 2, 0), cb_obj.bounds[1] - 1);
  cb_obj.setv({ start, end: start + 1 });
}"""


class Shown(NamedTuple):
    """One result's part of a recording."""

    entry: Entry
    row: RecordingScore
    waves: ResultRecording


def plots(shown: Sequence[Shown], filtered: bool) -> Iterator[tuple[str, figure]]:
    """Titles and plots. The first result gives the reference, the protocol and the spectrogram."""
    first, protocol = shown[0], shown[0].entry.scores.protocol
    duration_s = max(first.waves.times_s.max(initial=0), 1)
    axis_bpm = traces.rate_axis_bpm(protocol)
    whole_s, band_bpm = (0, duration_s), (axis_bpm[0], axis_bpm[-1])
    wave = _zoomable(_timeline("wave", "amplitude (z-score)", whole_s, (-3.5, 3.5)), duration_s)
    spectrum = _plot("spectrum", "heart rate (bpm)", "relative power", band_bpm, (0, 1.05))
    rate = _timeline("rate", "heart rate (bpm)", whole_s, band_bpm)

    lines: list[tuple[Entry | None, ResultRecording, Wave, float]] = [
        (None, first.waves, first.waves.label, first.row.true_bpm),
        *((entry, waves, waves.predict, row.predicted_bpm) for entry, row, waves in shown),
    ]
    for entry, waves, values, rate_bpm in lines:
        trace = traces.even_trace(waves.times_s, values)
        _line(wave, entry, trace.times_s, traces.drawn_wave(trace, filtered))
        _line(spectrum, entry, axis_bpm, traces.relative_power(trace.wave, trace.fs_hz, protocol))
        _line(spectrum, entry, [rate_bpm] * 2, [0, 1.05], "mark", line_dash="dotted")
        slides = traces.slide(trace, duration_s, protocol)
        _line(rate, entry, slides.centres_s, slides.rates_bpm)
        if entry and "hr_bpm" in waves.extra_outputs:
            _line(rate, entry, waves.times_s, waves.extra_outputs["hr_bpm"], "output")
        if entry is first.entry:
            _spectrogram(rate, slides, protocol)
    yield "Waveform", wave
    yield "Spectrum of the whole recording", spectrum
    under = f", over the spectrogram of {first.entry.label}" * (not first.entry.rate_only)
    yield f"Heart rate in {traces.SLIDING_S:g} s windows{under}", rate
    for name in sorted({name for each in shown for name in each.waves.extra_outputs} - {"hr_bpm"}):
        yield _extra(name, [each for each in shown if name in each.waves.extra_outputs], whole_s)


def _extra(name: str, shown: Sequence[Shown], whole_s: tuple[float, float]) -> tuple[str, figure]:
    """An output beside its label, in its own units unless it is a waveform, which has no scale."""
    is_wave = all(_swings(each.waves.extra_outputs[name]) for each in shown)
    plot = _timeline("extra", "amplitude (z-score)" if is_wave else "value", whole_s)
    labelled = [waves for _, _, waves in shown if name in waves.extra_labels]
    lines: list[tuple[Entry | None, Wave, np.ndarray]] = [
        *((None, waves.times_s, waves.extra_labels[name]) for waves in labelled[:1]),
        *((entry, waves.times_s, waves.extra_outputs[name]) for entry, _, waves in shown),
    ]
    remarks = set() if labelled else {" (the dataset has no label for it)"}
    for entry, times_s, values in lines:
        channels = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
        remarks |= {f" (first {MAX_CHANNELS} channels)"} if len(channels) > MAX_CHANNELS else set()
        for channel in channels[:MAX_CHANNELS]:
            trace = traces.even_trace(times_s, channel)
            drawn = traces.drawn_wave(trace, filtered=False) if is_wave else trace.wave
            _line(plot, entry, trace.times_s, drawn)
    if name == "resp":
        rates = [f"{entry.label} {number(row.predicted_breaths_bpm, 1)}" for entry, row, _ in shown]
        true_bpm = number(shown[0].row.true_breaths_bpm, 1)
        remarks.add(f", in breaths a minute: {', '.join([f'reference {true_bpm}', *rates])}")
    return name + "".join(sorted(remarks)), plot


def _swings(values: np.ndarray) -> bool:
    """Whether the values swing about zero, as a predicted waveform does and a level does not."""
    finite = values[np.isfinite(values)]
    return not finite.size or bool(abs(finite.mean()) < finite.std())


def _plot(name: str, x_label: str, y_label: str, *ranges: tuple[float, float]) -> figure:
    given: dict[str, Any] = dict(zip(("x_range", "y_range"), ranges, strict=False))
    plot = figure(name=name, height=250, sizing_mode="stretch_width", tools="", **given)
    plot.update(toolbar_location=None, outline_line_color=None, min_border_left=48)
    for axis, label in zip(plot.axis, (x_label, y_label), strict=True):
        axis.update(axis_label=label, axis_label_text_font_style="normal")
        axis.update(axis_line_color="#9ca3af", major_tick_line_color="#9ca3af")
        axis.minor_tick_line_color = None
    plot.grid.grid_line_color = "#eef0f3"
    return plot


def _timeline(name: str, y_label: str, *ranges: tuple[float, float]) -> figure:
    plot = _plot(name, "time (s)", y_label, *ranges)
    # On a layer of its own, so that no wave is drawn again as it moves.
    cursor = Span(location=0, dimension="height", name="cursor", level="overlay", line_width=1.5)
    plot.add_layout(cursor)
    plot.js_on_event("tap", CustomJS(code=_SEEK))
    return plot


def _zoomable(plot: figure, duration_s: float) -> figure:
    """From one second to the whole recording, and never beyond its ends."""
    end_s = min(SHOWN_S, duration_s)
    plot.x_range = Range1d(start=0, end=end_s, bounds=(0, duration_s), name="zoom")
    plot.x_range.js_on_change("end", CustomJS(code=_AT_LEAST_A_SECOND))
    wheel = WheelZoomTool(dimensions="width", maintain_focus=False)
    plot.add_tools(PanTool(dimensions="width"), wheel)
    plot.toolbar.active_scroll = wheel
    return plot


def _line(plot: figure, entry: Entry | None, x: Any, y: Any, part: str = "", **style: Any) -> None:
    """A result's line. The reference's, with no entry, is wider: both show where they agree."""
    who, colour, width = (entry.index, entry.colour, 1.5) if entry else ("true", TRUE_COLOUR, 3.5)
    values = np.asarray(y, np.float32)
    drawn = plot.line(np.asarray(x), values, color=colour, line_width=width, **style)
    drawn.update(name=f"{part or plot.name}-{who}", tags=[str(who)])


def _spectrogram(plot: figure, slides: traces.Slides, protocol: Protocol) -> None:
    centres_s, axis_bpm = slides.centres_s, traces.rate_axis_bpm(protocol)
    step_s = centres_s[1] - centres_s[0] or 2 * centres_s[0]
    shades = LinearColorMapper(palette=Greys256[:195:-1], low=0, high=1, nan_color="white")
    place = {"x": centres_s[0] - step_s / 2, "y": axis_bpm[0] - 0.5}
    size = {"dw": np.ptp(centres_s) + step_s, "dh": len(axis_bpm)}
    image = np.ascontiguousarray(slides.power.T, np.float32)
    plot.image([image], level="image", **place, **size).glyph.color_mapper = shades
