"""Where MediaPipe's models live, and their download: our only use of the network."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, cache_dir, require_file

UPGRADE_OPENCV = "install the newest opencv-contrib-python, and no other OpenCV beside it"
MODEL_VARIABLE = "RPPG_FACE_MODEL"
_HOME = "https://storage.googleapis.com/mediapipe-models"
MODEL_NAME = "blaze_face_short_range.tflite"
MODEL_URL = f"{_HOME}/face_detector/blaze_face_short_range/float16/1/{MODEL_NAME}"
MODEL_SHA256 = "b4578f35940bf5a1a655214a1cce5cab13eba73c1297cd78e1a04c2380b0152f"
MESH_NAME = "face_landmarker.task"
MESH_URL = f"{_HOME}/face_landmarker/face_landmarker/float16/1/{MESH_NAME}"
MESH_SHA256 = "64184e229b263107bc2b804c6625db1341ff2bb731874b0bcc2fe6544e0bc9ff"
_MAX_BYTES = 1 << 22  # The models have 230 kB and 3.8 MB.
_TIMEOUT_S = 30


class _Model(NamedTuple):
    title: str
    name: str
    url: str
    sha256: str

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


def _models() -> dict[str, _Model]:
    return {
        "mediapipe": _Model("BlazeFace", MODEL_NAME, MODEL_URL, MODEL_SHA256),
        "face-mesh": _Model("face mesh", MESH_NAME, MESH_URL, MESH_SHA256),
    }


def read_face_model(detector: str = "mediapipe") -> bytes | None:
    """The detector's model: that which RPPG_FACE_MODEL names, else the fetched one, else None.

    If the variable names the other detector's model, this one's is sought beside it.
    """
    wanted = _models()[detector]
    places = [(cache_dir(), "run rppg fetch-detector again")]
    if named := os.environ.get(MODEL_VARIABLE):
        fix = f"point {MODEL_VARIABLE} at {wanted.name}, or unset it"
        try:
            path = require_file(Path(named).expanduser())
        except InputError as error:
            raise InputError(named, f"{error.cause}; {fix}") from None
        data = _read(path)
        if wanted.matches(data) or not any(model.matches(data) for model in _models().values()):
            return _checked(path, wanted, fix)
        places.insert(0, (path.parent, fix))
    for folder, fix in places:
        if (folder / wanted.name).is_file():
            return _checked(folder / wanted.name, wanted, fix)
    return None


def fetch_face_model(url: str | None = None, detector: str = "mediapipe") -> tuple[Path, bool]:
    """The model's place in the cache, and whether it had to be downloaded."""
    wanted = _models()[detector]
    path = cache_dir() / wanted.name
    if path.is_file() and wanted.matches(_read(path)):
        return path, False
    with atomic_output(path, overwrite=True) as partial:
        partial.write_bytes(_download(wanted.url if url is None else url, wanted))
    return path, True


def _checked(path: Path, wanted: _Model, fix: str) -> bytes:
    if not wanted.matches(data := _read(path)):
        raise InputError(path, f"is not the {wanted.title} model (its SHA-256 differs); {fix}")
    return data


def _download(url: str, wanted: _Model) -> bytes:
    import http.client
    import urllib.request

    fix = f"try again, or get the file another way and name it in {MODEL_VARIABLE}"
    if not url.lower().startswith(("https://", "http://")):
        raise InputError(url, f"is not an http(s) address; name a local copy in {MODEL_VARIABLE}")
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            model = response.read(_MAX_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            url, f"download failed ({getattr(error, 'reason', error)}); {fix}"
        ) from None
    if not wanted.matches(model):
        raise InputError(url, f"the download has the wrong SHA-256 and was not kept; {fix}")
    return model


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_BYTES)
