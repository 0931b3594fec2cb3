"""Choosing a face detector. OpenCV loads only once one is needed."""

from typing import Literal, Protocol, get_args

from rppg_jax.errors import InputError, suggest
from rppg_jax.video.face_model import MODEL_VARIABLE, read_face_model
from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box

DetectorName = Literal["auto", "mediapipe", "haar", "none"]


class Detector(Protocol):
    """Finds faces as squares from cheek to cheek: eyes 33% from the top, mouth 75%."""

    def scan(self, picture: Picture, smallest_px: float) -> list[Box]:
        """Rough boxes of what may be faces, anywhere, down to about `smallest_px` wide."""

    def near(self, picture: Picture, box: Box) -> list[Box]:
        """Exact boxes of the faces around `box` that are of about its size."""


def resolve_detector(name: str) -> str:
    """The detector that `name` stands for: `auto` is `mediapipe` if its model is here."""
    if name not in get_args(DetectorName):
        raise InputError(name, f"no such detector; {suggest(name, get_args(DetectorName))}")
    if name in ("haar", "none"):
        return name
    if read_face_model():
        return "mediapipe"
    if name == "auto":
        return "haar"
    mend = f"run rppg fetch-detector, or name a copy in {MODEL_VARIABLE}"
    raise InputError("--detector mediapipe", f"its model is not here; {mend}")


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
    except ImportError as error:
        raise InputError("OpenCV", f"{opencv_trouble(error)}, or use --detector none") from None
    model = read_face_model() if name == "mediapipe" else None
    return BlazeFace(model) if model else Cascade()


def opencv_trouble(error: ImportError) -> str:
    """The cause and the mend. Slim Linux systems lack libraries that OpenCV needs."""
    mend = (
        "on Debian or Ubuntu run apt-get install libgl1 libglib2.0-0"
        if ".so" in str(error)
        else "run pip install --force-reinstall opencv-contrib-python"
    )
    return f"cannot load ({error}); {mend}"
