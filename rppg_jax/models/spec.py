"""What the trainer and the evaluator need to know about a model. Free of JAX."""

import math
from dataclasses import dataclass
from typing import Literal

from rppg_jax.models.recipe import BPM_RANGE, Recipe
from rppg_jax.options import require_choices

__all__ = ["BPM_RANGE", "CHANNELS", "Modality", "ModelSpec", "Recipe", "Windows"]

Modality = Literal["rgb", "nir"]
Windows = Literal["overlapping", "consecutive"]
CHANNELS: dict[Modality, int] = {"rgb": 3, "nir": 1}


@dataclass(frozen=True)
class ModelSpec:
    """The clip that a model takes, as floats in 0..1, and the meaning of what it returns."""

    frames: int
    height: int
    width: int
    fps: float = 30.0
    modalities: tuple[Modality, ...] = ("rgb",)
    output: Literal["wave", "derivative"] = "wave"
    recipe: Recipe = Recipe()
    # A shorter clip that the model takes just as well, for videos that do not fill a whole one.
    short_frames: int | None = None
    # How the face is framed, by a name that `rppg prepare --crop` takes, and how many times that
    # box is enlarged. With no margin given, the crop's own holds.
    crop: str = "face"
    crop_margin: float | None = None
    # How a crop is brought to the model's size.
    resize: Literal["area", "cubic"] = "area"
    # Scale each window's output to unit variance before the windows of a video are joined.
    unit_windows: bool = False
    # How a video is cut. Consecutive windows are joined as they are, and leave out the remainder.
    windows: Windows = "overlapping"

    def __post_init__(self) -> None:
        require_choices(self)
        if min(self.frames, self.height, self.width, self.fps) <= 0 or self.frames < 2:
            raise ValueError("a clip needs two frames or more, and a positive size and frame rate")
        if self.modalities not in (("rgb",), ("nir",), ("rgb", "nir")):
            raise ValueError('modalities are ("rgb",), ("nir",) or ("rgb", "nir")')
        if self.crop_margin is not None and not 0 < self.crop_margin < math.inf:
            raise ValueError("crop_margin must be above 0")

    @property
    def clip_lengths(self) -> tuple[int, ...]:
        """The lengths that inference may use, the longest first."""
        shorter = self.short_frames and self.short_frames < self.frames
        return (self.frames, self.short_frames or 0) if shorter else (self.frames,)

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        channels = sum(CHANNELS[modality] for modality in self.modalities)
        return self.frames, self.height, self.width, channels
