"""Choosing a face detector. OpenCV loads only once one is needed."""

import importlib.util
from typing import Literal, Protocol, get_args

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.video.face_model import MODEL_VARIABLE, read_face_model
from rppg_jax.video.picture import View
from rppg_jax.video.resize import Box
from rppg_jax.video.source import Notify

DetectorName = Literal["auto", "mediapipe", "face-mesh", "haar", "none"]
MESH_NOTICE = (
    "Face detector: face-mesh. It runs MediaPipe's runtime, which reports usage to Google."
)


class Detector(Protocol):
    """Finds faces as squares from cheek to cheek: eyes 33% from the top, mouth 75%.

    It may also have `angles`, the tilts in degrees at which to look if no face is upright, and
    `confidence(picture, box)`, from 0 to 1. The face mesh gives its own bounds, not that square.
    """

    def scan(self, picture: View, smallest_px: float) -> list[Box]:
        """Rough boxes of what may be faces, anywhere, down to about `smallest_px` wide."""

    def near(self, picture: View, box: Box) -> list[Box]:
        """Exact boxes of the faces around `box` that are of about its size."""


def resolve_detector(name: str) -> str:
    """The detector that `name` stands for: `auto` is `mediapipe` if its model is here."""
    if name not in get_args(DetectorName):
        raise InputError(name, f"no such detector; {suggest(name, get_args(DetectorName))}")
    if name in ("haar", "none"):
        return name
    if name == "face-mesh" and not has_mediapipe():
        fix = "run pip install 'rppg-jax[mediapipe]', then rppg fetch-detector"
        raise InputError("--detector face-mesh", f"needs MediaPipe's runtime; {fix}")
    wanted = "mediapipe" if name == "auto" else name
    if read_face_model(wanted):
        return wanted
    if name == "auto":
        return "haar"
    fix = f"run rppg fetch-detector, or name a copy in {MODEL_VARIABLE}"
    raise InputError(f"--detector {name}", f"its model file is missing; {fix}")


def has_mediapipe() -> bool:
    """Whether MediaPipe's runtime is installed. It is not loaded."""
    return importlib.util.find_spec("mediapipe") is not None


def announce(name: str, notify: Notify = notice) -> None:
    """Say what a user must know before this detector runs."""
    if name == "face-mesh":
        notify(MESH_NOTICE)


def no_face_cause(name: str) -> str:
    """What to tell a user for whom the detector `name` found no face."""
    return (
        f"no face found; {better_detector(name)}if it is a face crop already, pass --detector none"
    )


def better_detector(name: str) -> str:
    """The first clause of advice where the detector `name` missed a face; empty for the best."""
    fetch = "" if name != "haar" or _has_blazeface() else "run rppg fetch-detector and "
    return f"for masked or turned faces, {fetch}use --detector mediapipe; " * (name == "haar")


def _has_blazeface() -> bool:
    try:
        return read_face_model() is not None
    except InputError:
        return False


def describe_choice(name: str) -> str:
    """What to tell a user for whom `auto` took the detector `name`."""
    hint = " (rppg fetch-detector gets a better one)" if name == "haar" else ""
    return f"Face detector: {name}{hint}"


def load_detector(name: str) -> Detector | None:
    """The detector of that name; None for `none`. Not to be shared between threads."""
    name = resolve_detector(name)
    if name == "none":
        return None
    try:
        from rppg_jax.video.blazeface import BlazeFace
        from rppg_jax.video.cascade import Cascade
        from rppg_jax.video.face_mesh import FaceMesh
    except ImportError as error:
        raise InputError(
            "OpenCV", f"{opencv_error_message(error)}, or use --detector none"
        ) from None
    if name == "haar" or not (model := read_face_model(name)):
        return Cascade()
    return FaceMesh(model) if name == "face-mesh" else BlazeFace(model)


def opencv_error_message(error: ImportError) -> str:
    """The cause and the fix. Slim Linux systems lack libraries that OpenCV needs."""
    fix = (
        "on Debian or Ubuntu run apt-get install libgl1 libglib2.0-0"
        if ".so" in str(error)
        else "run pip install --force-reinstall opencv-contrib-python"
    )
    return f"cannot load ({error}); {fix}"
