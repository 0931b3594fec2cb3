"""Refusing grey video where a method reads the pulse from the differences between colours."""

import numpy as np

from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.waveform import Waveform
from rppg_jax.utils.errors import InputError

# A codec leaves grey within a few levels of neutral. Skin can be as near, under a blue lamp, but
# its colours then still change apart by more than this share of its brightness's change.
_TINT, _OWN_CHANGE = 3 / 255, 0.02


def is_grey(waveform: Waveform) -> bool:
    """Whether the face's red, green and blue are one signal."""
    skin = waveform.skin[waveform.has_face, :3].astype(np.float64)
    if len(skin) < 2 or skin.shape[1] < 3:
        return False
    tint = skin - skin.mean(axis=1, keepdims=True)
    if np.ptp(tint, axis=1).max() < 1e-5:
        return bool(np.ptp(skin, axis=0).any())  # A frozen or black picture has another fault.
    is_neutral = np.ptp(tint.mean(axis=0)) < _TINT
    return bool(is_neutral and tint.std(axis=0).max() < _OWN_CHANGE * skin.mean(axis=1).std())


def require_colour(predictor: Predictor, waveform: Waveform, name: object) -> None:
    """Raise `InputError` if the video is grey and the model has `needs_colour`."""
    if predictor.needs_colour and is_grey(waveform):
        fix = "use colour video, or a method that reads brightness, such as green"
        raise InputError(name, f"is grey, and {predictor.name} needs colour; {fix}")
