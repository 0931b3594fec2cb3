import sys
from pathlib import Path
from typing import Literal

from recorder.camera import asked_mode, require_opencv
from recorder.settings import CameraCodec, Format, Task
from rppg_jax.cli.output import print_fields, print_json, print_table
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.video.detectors import DetectorName


def run(
    out: Path | None = None,
    subject: str | None = None,
    task: str | None = None,
    seconds: float | None = None,
    plan: str | None = None,
    camera: str = "0",
    oximeter: Literal["auto", "simulated", "none"] = "auto",
    formats: tuple[Format, ...] = ("ffv1",),
    size: str = "640x480",
    fps: float | None = None,
    camera_codec: CameraCodec = "YUY2",
    auto_exposure: bool = False,
    detector: DetectorName = "auto",
    no_preview: bool = False,
    list: bool = False,
    json: bool = False,
) -> int:
    """Record lossless face video with a synchronised pulse oximeter signal.

    Args:
        out: The dataset's root folder; a recording is saved in ROOT/SUBJECT/TASK.
        subject: The subject's ID, such as p001.
        task: The task's ID, such as R1.
        seconds: How long to record, in seconds; by default until Ctrl-C or Q.
        plan: A CSV file of tasks to record in order, instead of --task; rlap is the built-in
            protocol of the RLAP dataset.
        camera: A camera index, or a video file to replay in real time.
        oximeter: The pulse oximeter: auto finds a CMS50E on USB, simulated emulates one, and none
            records video only.
        formats: The formats to store the frames in; several may be given.
        size: The resolution to request from the camera, as WIDTHxHEIGHT in pixels.
        fps: The frame rate to request from the camera, in frames per second; by default 30. Also
            used for a video that does not store one.
        camera_codec: The format to request from the camera; YUY2 is uncompressed.
        auto_exposure: Keep automatic exposure and white balance on, instead of locking them.
        detector: The face detector for the preview.
        no_preview: Show a status line instead of a preview window.
        list: List the connected cameras and oximeters, and exit.
        json: Print one JSON object per line.
    """
    require_opencv()
    if list:
        return _show_devices(json)
    if out is None or subject is None or (task is None) == (plan is None):
        raise InputError("record", "needs --out, --subject, and either --task or --plan")
    if plan is not None and seconds is not None:
        raise InputError(
            "--seconds",
            "cannot be combined with --plan, which sets each task's duration; remove it",
        )

    from recorder.plan import read_plan, remaining
    from recorder.session import Setup, record_tasks

    mode = asked_mode(camera, size, fps, camera_codec)
    single = Task("plan" if task is None else task, seconds, mode=mode, formats=formats)
    tasks = [single] if plan is None else remaining(read_plan(plan, single), out, subject)
    setup = Setup(camera, oximeter, not auto_exposure, detector, preview=not no_preview)
    try:
        for count, summary in enumerate(record_tasks(out, subject, tasks, setup)):
            if count and not json:
                print()
            (print_json if json else print_fields)(summary)
    except KeyboardInterrupt:
        if plan is not None:
            notice("Run the same command to resume the plan.")
        raise
    return 0


def _show_devices(json: bool) -> int:
    from recorder.camera.webcam import list_cameras
    from recorder.oximeter.usb import list_oximeters

    found = {"camera": list_cameras(), "oximeter": list_oximeters()}
    rows = [{"kind": kind, "id": at, "name": name} for kind in found for at, name in found[kind]]
    if json:
        for row in rows:
            print_json(row)
    elif rows:
        print_table(rows)
    for kind in (kind for kind, devices in found.items() if not devices):
        notice(f"No {kind} found.")
    if sys.platform == "darwin" and not found["camera"]:
        notice("If macOS has just asked for permission, allow it and run the command again.")
    return 0
