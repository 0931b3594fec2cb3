"""What makes a clip easy or hard."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array, Float

MAX_HR_BPM = 240.0


class Conditions(NamedTuple):
    """The physiological and recording conditions of one simulated clip.

    Fields without a unit range from 0 (none) to 1 (maximum).

    Attributes:
        hr_bpm: The mean heart rate.
        variability_percent: The standard deviation of the inter-beat intervals, relative to their
            mean.
        pulse_percent: The standard deviation of the pulse in the green channel on the palest skin,
            relative to its brightness.
    """

    hr_bpm: Float[Array, ""]
    variability_percent: Float[Array, ""]
    pulse_percent: Float[Array, ""]
    melanin: Float[Array, ""]
    dimness: Float[Array, ""]
    motion: Float[Array, ""]
    expression: Float[Array, ""]
    light_change: Float[Array, ""]
    compression: Float[Array, ""]


@dataclass(frozen=True)
class ConditionRanges:
    """The (low, high) range of each of the `Conditions`; equal ends make it constant.

    Attributes:
        pulseless_share: The fraction of clips in which the skin shows no pulse, as in a photograph.
    """

    hr_bpm: tuple[float, float] = (45.0, 150.0)
    variability_percent: tuple[float, float] = (1.0, 8.0)
    pulse_percent: tuple[float, float] = (0.15, 0.5)
    melanin: tuple[float, float] = (0.0, 1.0)
    dimness: tuple[float, float] = (0.0, 1.0)
    motion: tuple[float, float] = (0.0, 1.0)
    expression: tuple[float, float] = (0.0, 1.0)
    light_change: tuple[float, float] = (0.0, 1.0)
    compression: tuple[float, float] = (0.0, 1.0)
    pulseless_share: float = 0.0

    def __post_init__(self) -> None:
        limits = {
            "hr_bpm": (20.0, MAX_HR_BPM),
            "variability_percent": (0.0, 15.0),
            "pulse_percent": (0.0, 10.0),
        }
        for name in Conditions._fields:
            (low, high), (least, most) = getattr(self, name), limits.get(name, (0.0, 1.0))
            if not least <= low <= high <= most:
                raise ValueError(f"{name} needs a low and a high end within {least:g} to {most:g}")
        if not 0 <= self.pulseless_share <= 1:
            raise ValueError("pulseless_share must be from 0 to 1")
