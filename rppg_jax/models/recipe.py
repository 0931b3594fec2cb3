"""How a model is trained by default. Free of JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from rppg_jax.utils.options import require_choices

# The first and the last whole rate that the spectral losses tell apart.
BPM_RANGE = (40, 179)


@dataclass(frozen=True)
class Recipe:
    """A model's default training hyperparameters.

    Attributes:
        loss: A loss name, `my_file.py:my_loss`, or a function of `(output, Target)`.
        optimizer: The optimiser's name.
        learning_rate: The peak learning rate.
        weight_decay: Added to the gradient, as in PyTorch's Adam and SGD; decoupled for adamw and
            muon.
        batch_size: Clips per step, summed over all devices.
        epochs: The number of epochs.
        schedule: The learning rate schedule.
        halve_every_epochs: The epochs between halvings, for the "halving" schedule.
        clip_grad_norm: The threshold for gradient norm clipping; None disables it.
        bpm_range: The lowest and highest heart rate of the spectral losses.
        augmentation: "default" (flip, noise and colour shift), "none", "sinc" or "rhythmmamba".
    """

    loss: str | Callable = "pearson"
    optimizer: Literal["adam", "adamw", "nadam", "sgd", "muon"] = "adam"
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    batch_size: int = 32
    epochs: int = 10
    schedule: Literal["constant", "cosine", "halving", "one-cycle"] = "constant"
    halve_every_epochs: int = 25
    clip_grad_norm: float | None = None
    bpm_range: tuple[int, int] = BPM_RANGE
    augmentation: str = "default"

    def __post_init__(self) -> None:
        require_choices(self)
        if not (isinstance(self.loss, str) or callable(self.loss)):
            raise ValueError(f"loss must be a name or a function, not {self.loss!r}")
        for name in ("learning_rate", "batch_size", "epochs", "halve_every_epochs"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above 0")
        if self.clip_grad_norm is not None and not self.clip_grad_norm > 0:
            raise ValueError("clip_grad_norm must be above 0, or none")
        if not self.weight_decay >= 0:
            raise ValueError("weight_decay must be 0 or more")
        if not 0 < self.bpm_range[0] < self.bpm_range[1]:
            raise ValueError("bpm_range must be a low and then a high heart rate")
