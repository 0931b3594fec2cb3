"""How the light changes beside a face. A pulse does not show there, and a lamp's flicker does."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float32

from rppg_jax.video.picture import Picture
from rppg_jax.video.resize import Box

CELLS, SAMPLES = 8, 48  # across the picture's shorter side
# Ears and hair reach this far from the face's centre, in face widths. Neck and chest lie below it.
HEAD_REACH = 0.6
MIN_CELLS = 4
DARK, BRIGHT = 0.04, 0.98  # A black or clipped cell does not follow the light.
ADAPTATION = 0.05  # How fast a cell's own colour follows what is in it, for each frame.


class Background:
    """Watches the frames of one video, in order."""

    def __init__(self) -> None:
        self._own = np.full((CELLS, CELLS, 3), np.nan, np.float32)
        self._light = np.zeros(3, np.float32)

    def light(self, picture: Picture, face: Box) -> Float32[np.ndarray, "3"]:
        """The log of the light's colour, up to a constant; NaN if too little background shows.

        It is a trimmed mean over cells, so that a hand or another face does not count.
        """
        steps = [max(min(plane.shape[:2]) // SAMPLES, 1) for plane in picture.planes]
        planes = tuple(p[::s, ::s].copy() for p, s in zip(picture.planes, steps, strict=True))
        cells = replace(picture, planes=planes).crop(picture.whole, CELLS, CELLS)
        columns = (np.arange(CELLS) + 0.5) * picture.width / CELLS
        beside = np.abs(columns - face.centre[0]) > HEAD_REACH * face.width + columns[0] / 2
        usable = beside & (cells.min(axis=2) > DARK) & (cells.max(axis=2) < BRIGHT)
        logs = np.where(usable[..., None], np.log(cells + 1e-6), np.nan)
        lights = np.sort((logs - self._own)[usable & np.isfinite(self._own[..., 0])], axis=0)
        if len(lights) >= MIN_CELLS:
            self._light = lights[len(lights) // 4 : -(len(lights) // 4)].mean(axis=0)
        own = logs - self._light
        self._own = np.where(np.isnan(self._own), own, self._own + ADAPTATION * (own - self._own))
        return self._light if usable.sum() >= MIN_CELLS else np.full(3, np.nan, np.float32)
