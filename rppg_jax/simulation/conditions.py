"""What makes a clip easy or hard."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array, Float

MAX_HR_BPM = 240.0


class Conditions(NamedTuple):
    """One clip's circumstances. Those without a unit run from 0 (none) to 1 (the most)."""

    hr_bpm: Float[Array, ""]
    # The deviation of the beat intervals, as a share of their mean.
    variability_percent: Float[Array, ""]
    # The deviation of the pulse in green on the palest skin, as a share of its brightness.
    pulse_percent: Float[Array, ""]
    melanin: Float[Array, ""]
    dimness: Float[Array, ""]
    motion: Float[Array, ""]
    expression: Float[Array, ""]
    light_change: Float[Array, ""]
    compression: Float[Array, ""]


@dataclass(frozen=True)
class ConditionRanges:
    """The lowest and highest value of each of the `Conditions`; equal ends fix it."""

    hr_bpm: tuple[float, float] = (45.0, 150.0)
    variability_percent: tuple[float, float] = (1.0, 8.0)
    pulse_percent: tuple[float, float] = (0.15, 0.5)
    melanin: tuple[float, float] = (0.0, 1.0)
    dimness: tuple[float, float] = (0.0, 1.0)
    motion: tuple[float, float] = (0.0, 1.0)
    expression: tuple[float, float] = (0.0, 1.0)
    light_change: tuple[float, float] = (0.0, 1.0)
    compression: tuple[float, float] = (0.0, 1.0)
    # The share of clips, such as photographs, in which the skin shows no pulse.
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
