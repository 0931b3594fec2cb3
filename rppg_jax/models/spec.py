"""What the trainer and the evaluator need to know about a model. Free of JAX."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rppg_jax.models.recipe import BPM_RANGE, Recipe
from rppg_jax.utils.options import require_choices

__all__ = ["BPM_RANGE", "CHANNELS", "Modality", "ModelSpec", "Recipe", "Windows"]

Modality = Literal["rgb", "nir"]
Windows = Literal["overlapping", "consecutive"]
CHANNELS: dict[Modality, int] = {"rgb": 3, "nir": 1}


def map_output(function: Callable, output: Any) -> Any:
    """`function` of a model's output, or of each if it has several."""
    if isinstance(output, Mapping):
        return {name: function(values) for name, values in output.items()}
    return function(output)


@dataclass(frozen=True)
class ModelSpec:
    """A model's input shape, frame rate, output type and default training recipe.

    The input is a clip of floats in 0..1.

    Attributes:
        frames: The clip length, in frames.
        height: The frame height, in pixels.
        width: The frame width, in pixels.
        fps: The frame rate that the model expects.
        modalities: The input cameras: RGB, NIR or both.
        output: Whether the model predicts waveforms or their derivatives.
        recipe: The default training hyperparameters.
        short_frames: A shorter clip length that works equally well, for videos shorter than
            `frames`.
        crop: The crop method, as in `rppg prepare --crop`.
        crop_margin: The factor by which the crop box is enlarged; None for the crop method's own.
        resize: The method for resizing a crop to the model's size.
        unit_windows: Scale each window's output to unit variance before joining a video's windows.
        windows: How a video is cut into windows. Consecutive ones are concatenated, and drop the
            remainder.
        targets: The keys of the dictionary that the model returns. `bvp` is the pulse, one value a
            frame; `hr_bpm` is one number a clip; any other is yours, such as `resp`. A model with
            one target may return the bare array.
    """

    frames: int
    height: int
    width: int
    fps: float = 30.0
    modalities: tuple[Modality, ...] = ("rgb",)
    output: Literal["wave", "derivative"] = "wave"
    recipe: Recipe = Recipe()
    short_frames: int | None = None
    crop: str = "face"
    crop_margin: float | None = None
    resize: Literal["area", "cubic"] = "area"
    unit_windows: bool = False
    windows: Windows = "overlapping"
    targets: tuple[str, ...] = ("bvp",)

    def __post_init__(self) -> None:
        require_choices(self)
        if min(self.frames, self.height, self.width, self.fps) <= 0 or self.frames < 2:
            raise ValueError("a clip needs two frames or more, and a positive size and frame rate")
        if self.modalities not in (("rgb",), ("nir",), ("rgb", "nir")):
            raise ValueError('modalities are ("rgb",), ("nir",) or ("rgb", "nir")')
        if self.crop_margin is not None and not 0 < self.crop_margin < math.inf:
            raise ValueError("crop_margin must be above 0")
        names = (self.targets,) if isinstance(self.targets, str) else tuple(self.targets)
        if not names or len({name for name in names if str(name).isidentifier()}) < len(names):
            raise ValueError('targets must be different names, such as ("bvp", "resp")')
        object.__setattr__(self, "targets", names)

    def named(self, output: Any) -> dict[str, Any]:
        """What the model returned, as a dictionary: a bare array is its first target."""
        return dict(output) if isinstance(output, Mapping) else {self.targets[0]: output}

    def stacked(self, outputs: Sequence[Any]) -> Any:
        """The outputs for several clips as those for one batch."""
        if not isinstance(outputs[0], Mapping):
            return np.stack(outputs)
        return {name: np.stack([each[name] for each in outputs]) for name in self.targets}

    def output_fault(self, shapes: Mapping[str, Any], frames: int) -> str | None:
        """What is wrong with outputs of these shapes for a clip of so many frames, if anything."""
        if set(shapes) != set(self.targets):
            return f"returns {', '.join(shapes)}, but its spec has targets={self.targets}"
        if shapes.get("bvp", (frames,)) != (frames,):
            return f"must return one value a frame, {frames}, not {shapes['bvp']}"
        if shapes.get("hr_bpm", ()) not in ((), (frames,)):
            return f"must return one number as hr_bpm, not {shapes['hr_bpm']}"
        others = [name for name, shape in shapes.items() if not isinstance(shape, tuple)]
        return f"must return an array as {others[0]}, not {shapes[others[0]]}" if others else None

    @property
    def clip_lengths(self) -> tuple[int, ...]:
        """The clip lengths that inference may use, in frames, longest first."""
        shorter = self.short_frames and self.short_frames < self.frames
        return (self.frames, self.short_frames or 0) if shorter else (self.frames,)

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        """The input shape: (frames, height, width, channels)."""
        channels = sum(CHANNELS[modality] for modality in self.modalities)
        return self.frames, self.height, self.width, channels
