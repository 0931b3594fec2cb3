"""Lead through tasks: open the devices, wait, record, and say how it ended."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import rppg_jax
from recorder import clock as clocks
from recorder.camera.base import Camera
from recorder.camera.feed import Feed, open_camera
from recorder.display import QUIT, SKIP
from recorder.drawing import View
from recorder.output import info
from recorder.output.folder import FolderWriter
from recorder.oximeter import usb
from recorder.oximeter.protocol import Device
from recorder.oximeter.reader import Oximeter
from recorder.oximeter.simulated import SimulatedDevice
from recorder.preview import Preview, recording_view, waiting_view, with_pulse
from recorder.settings import Mode, Task, task_folder
from recorder.stopping import StopRequest, stop_requests
from recorder.take import Take
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.video.detectors import resolve_detector

READING_S = 5.0  # To read the first task's instruction.
_PULSE_PATIENCE_S = 2.0
_SLOW_SHARE = 0.9


@dataclass(frozen=True)
class Setup:
    """The camera, oximeter and preview settings of a recording session.

    Attributes:
        camera: A camera index, a video to replay, or a function that opens a `Camera` in a `Mode`.
            It is opened for each task, and closed after it.
        oximeter: `auto`, `simulated`, `none`, or an open device such as a `SimulatedDevice`.
        clock: The clock that such device objects use for their timestamps.
    """

    camera: str | Callable[[Mode], Camera] = "0"
    oximeter: str | Device = "auto"
    lock_exposure: bool = True
    detector: str = "auto"
    preview: bool = True
    clock: clocks.Clock | None = None


class Ending(NamedTuple):
    """How a recording ended, and what to raise once it is safely closed."""

    status: str
    reason: str
    error: BaseException | None = None


def record_tasks(
    root: Path, subject: str, tasks: Sequence[Task], setup: Setup
) -> Iterator[dict[str, Any]]:
    """Record each task into `root/subject/task`, and yield its summary.

    If a recording ends early, its summary is yielded first and the error is then raised.
    """
    folders = [task_folder(root, subject, task.name) for task in tasks]
    for folder in folders:
        info.require_free(folder)
    if not tasks:
        return
    if setup.detector != "auto":
        resolve_detector(setup.detector)
    with stop_requests() as stop, contextlib.closing(_Session(setup, stop)) as session:
        wait_s = READING_S if tasks[0].instruction else 0.0
        for number, (task, folder) in enumerate(zip(tasks, folders, strict=True), 1):
            if len(tasks) > 1 or task.instruction:
                what = f"{task.name}, {task.seconds:g} s. {task.instruction}".strip()
                notice(f"Task {number} of {len(tasks)}: {what}")
            summary, ending = session.record(task, folder, wait_s)
            yield summary
            if ending.error:
                raise ending.error
            wait_s = task.rest_s


class _Session:
    """The oximeter runs throughout. The camera is opened for each task, to find its exposure."""

    def __init__(self, setup: Setup, stop: StopRequest) -> None:
        self._setup, self._stop, self._clock = setup, stop, setup.clock or clocks.start_clock()
        self._oximeter: Oximeter | None = None
        self._preview: Preview
        self._opened = contextlib.ExitStack()
        self._is_open = False

    def close(self) -> None:
        self._opened.close()

    @property
    def _oximeter_name(self) -> str:
        oximeter = self._setup.oximeter
        if isinstance(oximeter, str):
            return usb.PRODUCT if oximeter == "auto" else oximeter
        return "simulated" if isinstance(oximeter, SimulatedDevice) else type(oximeter).__name__

    def record(self, task: Task, folder: Path, wait_s: float) -> tuple[dict[str, Any], Ending]:
        source, oximeter = self._setup.camera, self._oximeter_name
        if callable(source):
            camera = source(task.mode)
        else:
            camera = open_camera(source, task.mode, self._clock, self._setup.lock_exposure)
        is_simulated = camera.is_simulated or oximeter == "simulated"
        with contextlib.closing(Feed(camera, self._clock)) as feed:
            if not self._is_open:
                self._open(is_simulated)
            self._lead_in(task, feed, wait_s)
            facts = self._facts(task, folder, feed) | {"simulated": is_simulated}
            info.claim(folder, facts)
            writer = FolderWriter(folder, task.formats, camera.mode, self._oximeter is not None)
            take = Take(writer, camera.mode, task.seconds, self._clock)
            ending = self._run(task, folder, feed, take)
        outcome = {"status": ending.status, "ended": ending.reason} | writer.figures()
        try:
            info.conclude(folder, facts | camera.details | outcome)
        except (OSError, InputError) as error:
            ending = ending if ending.error else _failure(error, folder)
        if (fps := writer.frames.rate_hz) and fps < _SLOW_SHARE * camera.mode.fps:
            hint = "add light, or ask for a smaller --size or fewer --formats"
            notice(f"{folder}: {fps:.1f} fps, not {camera.mode.fps:.4g}; {hint}")
        return {"folder": folder, **outcome, "simulated": is_simulated}, ending

    def _open(self, is_simulated: bool) -> None:
        setup, clock, self._is_open = self._setup, self._clock, True
        if not isinstance(setup.oximeter, str):
            self._oximeter = Oximeter(setup.oximeter, clock)
        elif setup.oximeter == "simulated":
            self._oximeter = Oximeter(SimulatedDevice(clock), clock)
        elif setup.oximeter == "auto":
            self._oximeter = Oximeter(usb.open_oximeter(), clock, usb.system_backlog())
        if self._oximeter:
            self._opened.callback(self._oximeter.close)
        self._preview = Preview(clock, setup.detector, setup.preview, is_simulated)
        self._opened.callback(self._preview.close)

    def _show(self, view: View, feed: Feed) -> str | None:
        key = self._preview.show(with_pulse(view, self._oximeter), feed.latest)
        if key == QUIT:
            self._stop.by = "the user"
        return key

    def _device_fault(self, feed: Feed) -> Exception | None:
        return feed.fault() or (self._oximeter.worker.error if self._oximeter else None)

    def _lead_in(self, task: Task, feed: Feed, wait_s: float) -> None:
        """Rest, and let the devices settle. Nothing is on disk yet."""
        start_s = self._clock.now() + wait_s
        while True:
            if self._stop.by:
                raise KeyboardInterrupt
            if fault := self._device_fault(feed):
                raise fault
            is_ready = feed.is_settled and (self._oximeter is None or self._oximeter.is_ready)
            if is_ready and self._clock.now() >= start_s:
                return self._preview.clear()
            if self._show(waiting_view(task, start_s - self._clock.now()), feed) == SKIP:
                start_s = self._clock.now()

    def _facts(self, task: Task, folder: Path, feed: Feed) -> dict[str, Any]:
        mode = feed.camera.mode
        return {
            "cam model": feed.camera.name,
            "cam codec": mode.codec,
            "size": mode.size,
            "date": f"{datetime.fromtimestamp(self._clock.now()):%Y-%m-%d %H:%M:%S}",
            "cam fps": mode.fps,
            "subject": folder.parent.name,
            "task": task.name,
            **({"instruction": task.instruction} if task.instruction else {}),
            "formats": " ".join(task.formats),
            "oximeter": self._oximeter_name,
            "recorder": f"rppg-jax {rppg_jax.__version__}",
        }

    def _run(self, task: Task, folder: Path, feed: Feed, take: Take) -> Ending:
        if self._oximeter:
            self._oximeter.listener = take.offer_pulse
        feed.begin(take.offer_frame)
        try:
            while not (ending := self._ending(task, folder, feed, take)):
                self._show(recording_view(task, take, feed.camera.mode), feed)
        finally:
            self._preview.clear()
            feed.close()
            take.end_frames()
            self._await_pulse(take)
            disk_fault = take.close()
        return _failure(disk_fault, folder) if disk_fault else ending

    def _ending(self, task: Task, folder: Path, feed: Feed, take: Take) -> Ending | None:
        if take.is_full:
            return Ending(info.COMPLETE, "as planned")
        if fault := take.fault() or self._device_fault(feed):
            return _failure(fault, folder)
        if feed.has_ended:
            return Ending(info.COMPLETE, "with the video")
        if self._stop.by and task.seconds is None:
            return Ending(info.COMPLETE, f"stopped by {self._stop.by}")
        if self._stop.by:
            return Ending(info.INTERRUPTED, f"stopped by {self._stop.by}", KeyboardInterrupt())
        return None

    def _await_pulse(self, take: Take) -> None:
        """The last samples' times are still being fitted when the last frame comes."""
        if oximeter := self._oximeter:
            deadline_s = self._clock.now() + _PULSE_PATIENCE_S
            while not (
                take.has_all_pulse or oximeter.worker.done or self._clock.now() > deadline_s
            ):
                self._clock.sleep(0.02)
            oximeter.listener = None


def _failure(fault: Exception, folder: Path) -> Ending:
    kept = "what was recorded until then is kept"
    if isinstance(fault, InputError):
        return Ending(info.FAILED, str(fault), InputError(fault.source, f"{fault.cause}; {kept}"))
    if isinstance(fault, OSError):
        cause = f"cannot write: {fault.strerror or fault}"
        hint = "free some space or choose another --out"
        return Ending(info.FAILED, cause, InputError(folder, f"{cause}; {hint}; {kept}"))
    return Ending(info.FAILED, repr(fault), fault)
