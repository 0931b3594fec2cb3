"""`rppg live`: from a camera to `LivePulse`, a window and lines of output."""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING

from recorder import clock as clocks
from recorder.camera.base import Shot
from recorder.camera.feed import Feed, open_camera
from recorder.display import QUIT, REFRESH_S, open_window
from recorder.drawing import GREEN, GREY, View, draw
from recorder.preview import minutes
from recorder.settings import Mode
from recorder.stopping import stop_requests
from recorder.take import drain, queue_frames
from rppg_jax.cli.output import print_json

if TYPE_CHECKING:
    from recorder.live import LivePulse, LiveVitals

_TRACE_S = 8.0


def monitor(
    pulse: "LivePulse", source: str, mode: Mode, *, seconds: float | None, lock: bool, preview: bool
) -> Iterator[tuple[float, "LiveVitals"]]:
    """Each new reading, after the seconds since the first frame, until stopped or out of video."""
    clock = clocks.start_clock()
    with stop_requests() as stop, contextlib.ExitStack() as opened:
        feed = Feed(open_camera(source, mode, clock, lock), clock)
        opened.callback(feed.close)
        if window := open_window("rppg live") if preview else None:
            opened.callback(window.close)
        # A slow model gives fewer readings; only if it is very slow are the oldest frames lost.
        waiting: deque[Shot] = deque(maxlen=queue_frames(feed.camera.mode))
        first_s, shown, is_over = None, pulse.read(), False
        while not (stop.by or is_over):
            if fault := feed.fault():
                raise fault
            if feed.is_settled:
                feed.begin(waiting.append)
            is_over = feed.has_ended
            for shot in drain(waiting):
                first_s = shot.time_s if first_s is None else first_s
                if seconds is not None and shot.time_s - first_s > seconds + 0.5 / mode.fps:
                    is_over = True
                    break
                pulse.push(shot.bgr[..., ::-1], shot.time_s)
            if first_s is not None and (vitals := pulse.read()) is not shown:
                shown = vitals
                yield vitals.time_s - first_s, vitals
            if window and (latest := feed.latest):
                is_over |= window.show(draw(live_view(shown), latest.bgr, pulse.box)) == QUIT
            clock.sleep(REFRESH_S / 2)


def live_view(vitals: "LiveVitals") -> View:
    has_rate = math.isfinite(vitals.hr_bpm)
    return View(
        f"{vitals.hr_bpm:.0f} bpm" if has_rate else "-- bpm",
        f"quality {vitals.quality:.2f}" if has_rate else "",
        f"{'unreliable: ' if has_rate else ''}{vitals.doubt}" if vitals.doubt else "",
        vitals.bvp[vitals.times_s > vitals.time_s - _TRACE_S].tolist(),
        GREEN if vitals.reliable else GREY,
    )


def print_reading(elapsed_s: float, vitals: "LiveVitals", as_json: bool) -> None:
    if as_json:
        wave = {"times_s": vitals.times_s.round(4), "bvp": vitals.bvp.round(4)}
        print_json({"elapsed_s": round(elapsed_s, 3), **asdict(vitals), **wave})
    else:
        print(f"{minutes(round(elapsed_s))}  {live_view(vitals).line}", flush=True)
