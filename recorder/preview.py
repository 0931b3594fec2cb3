"""What the person who records sees."""

import math
from dataclasses import replace

from recorder.camera.base import Shot
from recorder.clock import Clock
from recorder.display import REFRESH_S, StatusLine, open_window
from recorder.drawing import RED, View, draw
from recorder.oximeter.reader import Oximeter
from recorder.settings import Mode, Task
from recorder.take import Take
from rppg_jax.video.live import LiveCropper
from rppg_jax.video.resize import Box


def minutes(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(int(seconds), 60))


def waiting_view(task: Task, left_s: float) -> View:
    when = f"in {minutes(math.ceil(left_s))}" if left_s > 0 else "in a moment"
    return View(f"{task.name} starts {when}", task.instruction)


def recording_view(task: Task, take: Take, mode: Mode) -> View:
    total = f" / {minutes(math.ceil(task.seconds))}" if task.seconds else ""
    behind_s = take.backlog / mode.fps
    return View(
        f"REC {task.name}  {minutes(take.elapsed_s)}{total}  lost {take.frames_lost}",
        task.instruction,
        f"Saving is {behind_s:.0f} s behind." if behind_s >= 1 else "",
        colour=RED,
    )


def with_pulse(view: View, oximeter: Oximeter | None) -> View:
    if oximeter is None:
        return view
    hr_bpm, spo2_percent = oximeter.reading
    numbers = f"{hr_bpm or '--'} bpm  SpO2 {spo2_percent or '--'}%"
    return replace(
        view,
        detail=f"{numbers}   {view.detail}".strip(),
        warning=f"{'No finger.' if oximeter.finger_is_out else ''} {view.warning}".strip(),
        trace=oximeter.trace.copy(),  # One step, so the reader's thread cannot come between.
    )


class Preview:
    """The window with the face box, or else the status line."""

    def __init__(self, clock: Clock, detector: str, wants_window: bool, is_simulated: bool) -> None:
        self._clock, self._mark = clock, "  (simulated)" if is_simulated else ""
        self._line = StatusLine(clock)
        self._window = open_window("rppg record") if wants_window else None
        self._detector = detector
        self._cropper: LiveCropper | None = None
        self._box: Box | None = None
        self._boxed: Shot | None = None

    def show(self, view: View, shot: Shot | None) -> str | None:
        """Show the view for a moment, and give what the user asked for."""
        view, key = replace(view, headline=view.headline + self._mark), None
        if self._window is None:
            self._line.show(view.line)
        elif shot is not None:
            box = self._face_box(shot)
            warning = view.warning if box else f"No face. {view.warning}"
            key = self._window.show(draw(replace(view, warning=warning), shot.bgr, box))
        self._clock.sleep(REFRESH_S)
        return key

    def clear(self) -> None:
        self._line.clear()

    def close(self) -> None:
        self.clear()
        if self._window:
            self._window.close()

    def _face_box(self, shot: Shot) -> Box | None:
        last = self._boxed
        if self._cropper is None or (last and last.bgr.shape != shot.bgr.shape):
            self._cropper = LiveCropper(1, 1, detector=self._detector)
            self._detector = self._cropper.detector
        if last is None or shot.time_s > last.time_s:
            self._box, self._boxed = self._cropper.push(shot.bgr[..., ::-1], shot.time_s).box, shot
        return self._box
