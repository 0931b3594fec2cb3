from typing import Literal

from rppg_jax.utils.console import notice
from rppg_jax.video.detectors import has_mediapipe
from rppg_jax.video.face_model import fetch_face_model

_TITLES = {"mediapipe": "face detector", "face-mesh": "face mesh"}


def run(url: str | None = None, detector: Literal["mediapipe", "face-mesh"] | None = None) -> None:
    """Download MediaPipe's face detection model (230 kB), once.

    The file is verified by its SHA-256 and saved in your cache, where `--detector auto` finds it.
    If the mediapipe extra is installed, the model for `--detector face-mesh` (3.8 MB) is downloaded
    too.

    Args:
        url: Download one model from this mirror. A .task file is treated as the face mesh model.
        detector: Download only this detector's model.
    """
    if detector:
        wanted = [str(detector)]
    elif url is not None:
        wanted = ["face-mesh" if url.partition("?")[0].endswith(".task") else "mediapipe"]
    else:
        wanted = list(_TITLES) if has_mediapipe() else ["mediapipe"]
    for name in wanted:
        path, downloaded = fetch_face_model(url, name)
        title = _TITLES[name]
        notice(f"Downloaded the {title}." if downloaded else f"The {title} is already here.")
        print(path)
