"""Where MediaPipe's BlazeFace model lives, and its download: our only use of the network."""

import hashlib
import os
from pathlib import Path

from rppg_jax.errors import InputError
from rppg_jax.files import atomic_output, cache_dir, require_file

MODEL_VARIABLE = "RPPG_FACE_MODEL"
MODEL_NAME = "blaze_face_short_range.tflite"
MODEL_URL = (
    "https://storage.googleapis.com/mediapipe-models/face_detector/"
    f"blaze_face_short_range/float16/1/{MODEL_NAME}"
)
MODEL_SHA256 = "b4578f35940bf5a1a655214a1cce5cab13eba73c1297cd78e1a04c2380b0152f"
_MAX_BYTES = 1 << 22  # The model has 230 kB.
_TIMEOUT_S = 30


def read_face_model() -> bytes | None:
    """The model that RPPG_FACE_MODEL names, else the fetched one, else None."""
    if named := os.environ.get(MODEL_VARIABLE):
        mend = f"point {MODEL_VARIABLE} at {MODEL_NAME}, or unset it"
        try:
            path = require_file(Path(named).expanduser())
        except InputError as error:
            raise InputError(named, f"{error.cause}; {mend}") from None
    else:
        path, mend = cache_dir() / MODEL_NAME, "run rppg fetch-detector again"
        if not path.is_file():
            return None
    model = _read(path)
    if not _is_model(model):
        raise InputError(path, f"is not the BlazeFace model (its SHA-256 differs); {mend}")
    return model


def fetch_face_model(url: str = MODEL_URL) -> tuple[Path, bool]:
    """The model's place in the cache, and whether it had to be downloaded."""
    path = cache_dir() / MODEL_NAME
    if path.is_file() and _is_model(_read(path)):
        return path, False
    with atomic_output(path, overwrite=True) as partial:
        partial.write_bytes(_download(url))
    return path, True


def _download(url: str) -> bytes:
    import http.client
    import urllib.request

    mend = f"try again, or get the file another way and name it in {MODEL_VARIABLE}"
    if not url.lower().startswith(("https://", "http://")):
        raise InputError(url, f"is not an http(s) address; name a local copy in {MODEL_VARIABLE}")
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            model = response.read(_MAX_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            url, f"download failed ({getattr(error, 'reason', error)}); {mend}"
        ) from None
    if not _is_model(model):
        raise InputError(url, f"the download has the wrong SHA-256 and was not kept; {mend}")
    return model


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_BYTES)


def _is_model(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == MODEL_SHA256
