"""What the trainer and the evaluator need to know about a model. Free of JAX."""

from dataclasses import dataclass
from typing import Literal

Modality = Literal["rgb", "nir"]
CHANNELS: dict[Modality, int] = {"rgb": 3, "nir": 1}
# The first and the last whole rate that the spectral losses tell apart.
BPM_RANGE = (40, 179)


@dataclass(frozen=True)
class Recipe:
    """How a model is trained by default."""

    loss: str = "pearson"
    optimizer: Literal["adam", "adamw", "nadam", "sgd", "muon"] = "adam"
    learning_rate: float = 1e-3
    # Added to the gradient, as in PyTorch's Adam and SGD; decoupled for adamw and muon.
    weight_decay: float = 0.0
    batch_size: int = 32
    epochs: int = 10
    schedule: Literal["constant", "cosine", "halving"] = "constant"
    halve_every_epochs: int = 25
    clip_grad_norm: float | None = None
    bpm_range: tuple[int, int] = BPM_RANGE

    def __post_init__(self) -> None:
        for name in ("learning_rate", "batch_size", "epochs", "halve_every_epochs"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above 0")
        if self.clip_grad_norm is not None and not self.clip_grad_norm > 0:
            raise ValueError("clip_grad_norm must be above 0, or none")
        if not self.weight_decay >= 0:
            raise ValueError("weight_decay must be 0 or more")
        if not 0 < self.bpm_range[0] < self.bpm_range[1]:
            raise ValueError("bpm_range is a low and then a high rate")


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

    def __post_init__(self) -> None:
        if min(self.frames, self.height, self.width, self.fps) <= 0 or self.frames < 2:
            raise ValueError("a clip needs two frames or more, and a positive size and frame rate")
        if self.modalities not in (("rgb",), ("nir",), ("rgb", "nir")):
            raise ValueError('modalities are ("rgb",), ("nir",) or ("rgb", "nir")')

    @property
    def clip_lengths(self) -> tuple[int, ...]:
        """The lengths that inference may use, the longest first."""
        shorter = self.short_frames and self.short_frames < self.frames
        return (self.frames, self.short_frames or 0) if shorter else (self.frames,)

    @property
    def clip_shape(self) -> tuple[int, int, int, int]:
        channels = sum(CHANNELS[modality] for modality in self.modalities)
        return self.frames, self.height, self.width, channels
