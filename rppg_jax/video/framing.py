"""What is cut out around a face: our own crop, and those of other toolkits. NumPy only."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.video.resize import Box

CropName = Literal[
    "face", "toolbox", "toolbox-dynamic", "toolbox-tracked", "open-rppg", "physbench"
]
_MARGIN_RANGE = (0.25, 4.0)


@dataclass(frozen=True)
class Framing:
    """A crop, measured in sides of the detectors' cheek-to-cheek square.

    Attributes:
        down: How far its centre lies toward the chin.
        margin: Enlarges it about that centre.
        edges: Past the frame's edge, pixels `continue`, or the box is `cut`; `shift` first moves
            it inward at the top and left.
        detect_every: If set, nothing is tracked: rPPG-Toolbox's cascade places the box on the
            first frame, and again after this many.
    """

    width: float = 1.0
    height: float = 1.0
    down: float = 0.0
    margin: float = 1.0
    edges: Literal["continue", "cut", "shift"] = "continue"
    detect_every: float | None = None


# open-rppg's numbers follow from its source. The others are means over 18 portraits.
_TOOLBOX = Framing(1.08, 1.08, -0.066, margin=1.5, edges="shift")
MESH_BOUNDS = Framing(0.904, 1.06, 0.02, edges="cut")
FRAMINGS: dict[str, Framing] = {
    "face": Framing(),
    "toolbox": replace(_TOOLBOX, detect_every=math.inf),
    "toolbox-dynamic": replace(_TOOLBOX, detect_every=30),
    "toolbox-tracked": _TOOLBOX,
    "open-rppg": Framing(0.865, 1.058, 0.029, edges="cut"),
    "physbench": MESH_BOUNDS,
}


def framing_of(crop: str, margin: float | None = None) -> Framing:
    """The framing of that name, with its own margin unless another is given."""
    if crop not in FRAMINGS:
        raise InputError(crop, f"no such crop; {suggest(crop, FRAMINGS)}")
    if margin is None:
        return FRAMINGS[crop]
    if not _MARGIN_RANGE[0] <= margin <= _MARGIN_RANGE[1]:
        raise InputError("--margin", "must be from {} to {}, not {}".format(*_MARGIN_RANGE, margin))
    return replace(FRAMINGS[crop], margin=margin)


def tracked(crop: str) -> str:
    """The crop that frames a face as `crop` does, but follows it and knows when it is gone."""
    return "toolbox-tracked" if framing_of(crop).detect_every else crop


def framed(face: Box, framing: Framing, whole: Box, quarter_turns: int = 0) -> Box:
    """The box to cut from a frame, for a face that lies so many quarter turns clockwise."""
    if framing == Framing() and face.width == face.height:
        return face
    width = face.width * framing.width * framing.margin
    height = face.height * framing.height * framing.margin
    across, down = ((0, 1), (-1, 0), (0, -1), (1, 0))[quarter_turns % 4]
    x, y = face.centre
    x, y = x + across * framing.down * face.height, y + down * framing.down * face.height
    if quarter_turns % 2:
        width, height = height, width
    return within(Box(x - width / 2, y - height / 2, width, height), whole, framing.edges)


def within(box: Box, whole: Box, edges: str) -> Box:
    """The box as `Framing.edges` leaves it."""
    if edges == "continue":
        return box
    if edges == "shift":
        box = box._replace(left=max(box.left, 0), top=max(box.top, 0))
    left, top = min(max(box.left, 0), whole.width - 1), min(max(box.top, 0), whole.height - 1)
    right, bottom = min(box.left + box.width, whole.width), min(box.top + box.height, whole.height)
    return Box(left, top, max(right - left, 1), max(bottom - top, 1))
