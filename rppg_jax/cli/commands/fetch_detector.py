from rppg_jax.console import notice
from rppg_jax.video.face_model import MODEL_URL, fetch_face_model


def run(url: str = MODEL_URL) -> None:
    """Download MediaPipe's face detection model (230 kB), once.

    It is checked by its SHA-256 and kept in your cache, where `--detector auto` finds it.

    Args:
        url: Where to get it, if you keep a mirror.
    """
    path, downloaded = fetch_face_model(url)
    notice("Downloaded the face detector." if downloaded else "The face detector is already here.")
    print(path)
