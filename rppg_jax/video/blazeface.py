"""MediaPipe's BlazeFace (Bazarevsky et al., 2019), short-range model, run by OpenCV.

MediaPipe's own runtime is not used here: by its privacy notice, it sends usage metrics to Google.
"""

import itertools
import math

import cv2
import numpy as np
from jaxtyping import Float32

from rppg_jax.utils.errors import InputError
from rppg_jax.video.face_model import UPGRADE_OPENCV
from rppg_jax.video.picture import View
from rppg_jax.video.resize import Box

_INPUT_PX = 128
_SMALLEST_FACE_PX = 20  # Of the input; smaller faces need a closer look, in tiles.
_TILE_STEP_PX = 88
_NEAR_SPAN = 2.4  # The side of the region searched around a box, in box sides.
_SCAN_SCORE, _NEAR_SCORE = 0.5, 0.6
_MAX_GAIN = 6.0
_SIDEWAYS_DEGREES = 55
# From BlazeFace's box, which starts at the brows, to ours.
_SIDE, _SHIFT_DOWN = 1.04, -0.08
# The centre of each output's cell: two outputs a cell on a 16 x 16 grid, then six on 8 x 8.
_ANCHORS = np.array(
    [
        ((column + 0.5) * _INPUT_PX / cells, (row + 0.5) * _INPUT_PX / cells, 0, 0)
        for cells, repeats in ((16, 2), (8, 6))
        for row, column, _ in itertools.product(range(cells), range(cells), range(repeats))
    ]
)


class BlazeFace:
    angles = (90, -90, 180)  # It knows the tilts between these.

    def __init__(self, model: bytes) -> None:
        if cv2.__version__.startswith("5.0."):
            raise InputError("OpenCV", f"5.0 cannot run BlazeFace; {UPGRADE_OPENCV}")
        self._net = cv2.dnn.readNetFromTFLite(np.frombuffer(model, np.uint8))

    def scan(self, picture: View, smallest_px: float) -> list[Box]:
        side = max(picture.width, picture.height)
        faces = self._detect(picture, Box.square(*picture.whole.centre, side), _SCAN_SCORE)
        finest = smallest_px * _INPUT_PX / _SMALLEST_FACE_PX
        while side > finest * 1.1:
            side = max(side / 2.5, finest)
            for x in _tile_centres(picture.width, side):
                for y in _tile_centres(picture.height, side):
                    faces += self._detect(picture, Box.square(x, y, side), _SCAN_SCORE)
        return faces

    def near(self, picture: View, box: Box) -> list[Box]:
        return self._detect(picture, Box.square(*box.centre, box.width * _NEAR_SPAN), _NEAR_SCORE)

    def confidence(self, picture: View, box: Box) -> float:
        """Halved for a face that lies on its side, which can score as well as an upright one."""
        found, scores = self._run(picture, Box.square(*box.centre, box.width * _NEAR_SPAN))
        in_box = np.hypot(*(found[:, :2] - _INPUT_PX / 2).T) < _INPUT_PX / _NEAR_SPAN / 2
        best = (scores * in_box).argmax()
        across, down = found[best, 6:8] - found[best, 4:6]  # From one eye to the other.
        is_level = abs(math.degrees(math.atan2(down, across))) < _SIDEWAYS_DEGREES
        return float(scores[best] * in_box[best]) / (1 if is_level else 2)

    def _run(
        self, picture: View, region: Box
    ) -> tuple[Float32[np.ndarray, "anchor 8"], Float32[np.ndarray, "anchor"]]:
        """Each anchor's box and two eyes, and its score."""
        image = picture.crop(region, _INPUT_PX, _INPUT_PX)
        gain = 1 / max(float(image.max()), 1 / _MAX_GAIN)  # Dim faces score low.
        self._net.setInput(np.ascontiguousarray(image.transpose(2, 0, 1)[None] * (2 * gain) - 1))
        offsets, logits = self._net.forward(["regressors", "classificators"])
        found = np.hstack([offsets[0, :, :4] + _ANCHORS, offsets[0, :, 4:8]])
        return found, 1 / (1 + np.exp(-logits.ravel().clip(-30, 30)))

    def _detect(self, picture: View, region: Box, min_score: float) -> list[Box]:
        found, scores = self._run(picture, region)
        scale = region.width / _INPUT_PX
        return [
            Box.square(
                region.left + x * scale,
                region.top + (y + _SHIFT_DOWN * side) * scale,
                side * _SIDE * scale,
            )
            for x, y, side, _ in _merge(found[:, :4], scores, min_score)
        ]


def _tile_centres(length: float, side: float) -> list[float]:
    if length <= side:
        return [length / 2]
    count = math.ceil((length - side) / (side * _TILE_STEP_PX / _INPUT_PX)) + 1
    return np.linspace(side / 2, length - side / 2, count).tolist()


def _merge(
    boxes: Float32[np.ndarray, "anchor 4"], scores: Float32[np.ndarray, "anchor"], min_score: float
) -> list[list[float]]:
    """One (x, y, width, height) a face: the mean of its anchors' boxes, steadier than the best."""
    weights = np.where(boxes[:, 2] > 0, np.maximum(scores - min_score, 0), 0)
    faces = []
    while weights.any():
        best = boxes[weights.argmax()]
        same = np.hypot(*(boxes[:, :2] - best[:2]).T) < best[2] / 2
        faces.append(np.average(boxes[same], axis=0, weights=weights[same]).tolist())
        weights[same] = 0
    return faces
