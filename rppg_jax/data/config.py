"""Which recordings give training clips, and how those are cut and labelled."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal, get_args

from rppg_jax.errors import InputError
from rppg_jax.models.spec import ModelSpec
from rppg_jax.video.resize import Resize

Labels = Literal["clip", "beat", "video"]

DEFAULT_STRIDE_S = 3.0  # PhysBench's, for Seq-rPPG.
EXPAND_BPM = (40.0, 150.0)
SPEED_RANGE = (0.6, 1.4)  # SiNC's.

_RATE_LIMITS_BPM = (30.0, 240.0)
_SPEED_LIMITS = (0.1, 8.0)
_HELD_OUT = ("val", "test")


@dataclass(frozen=True)
class TapeConfig:
    """Which recordings give clips, and how they are cut: for a tape, or straight from a dataset.

    Attributes:
        split: train, val or test; None for all recordings.
        where: KEY=VALUE and KEY!=VALUE conditions on the recordings' attributes.
        stride_s: From one clip's start to the next; with random offsets, on average. None: 3 s,
            or the clip's length if shorter.
        expand: Copies of each clip, resampled in time to another heart rate. None: one, but none
            for the val and test splits.
        expand_bpm: The range from which those rates are drawn, evenly.
        keep_float: Keep float32 even at 128 px and over, where uint8 is the default.
        seed: For the rates and offsets drawn.
        unlabelled: Need no label, and pass none on: waves are zeros, and rates a stand-in.
        speed_range: Without labels, the range from which the copies' speeds are drawn.
        random_offsets: Start clips at random frames, new in each epoch. None: yes when read from
            a dataset, but not for the val and test splits, nor on a tape.
        labels: How waves are normalised. `clip`: detrended, then standardised over the clip.
            `beat`: PhysBench's `norm_bvp`, then standardised over the clip. `video`: standardised
            over the whole recording, as in rPPG-Toolbox; for a model that predicts the derivative,
            scaled so that the differences are.
        listed_rate: Take a clip's rate from its recording's `listed_hr_bpm`, not from the wave.
        resize: `area` or `cubic`. None: the model's own, which evaluation uses too.
    """

    split: str | None = None
    where: tuple[str, ...] = ()
    stride_s: float | None = None
    expand: int | None = None
    expand_bpm: tuple[float, float] = EXPAND_BPM
    keep_float: bool = False
    seed: int = 0
    unlabelled: bool = False
    speed_range: tuple[float, float] = SPEED_RANGE
    random_offsets: bool | None = None
    labels: Labels = "clip"
    listed_rate: bool = False
    resize: Resize | None = None

    def __post_init__(self) -> None:
        where = (self.where,) if isinstance(self.where, str) else tuple(self.where)
        object.__setattr__(self, "where", where)
        if self.stride_s is not None and not 0.01 <= self.stride_s < math.inf:
            raise InputError("--stride-s", f"must be 0.01 s or more, not {self.stride_s:g}")
        if not 0 <= self.copies <= 100:
            raise InputError("--expand", f"must be from 0 to 100, not {self.expand}")
        if self.seed < 0:
            raise InputError("--seed", f"must be 0 or more, not {self.seed}")
        self._check_range("expand_bpm", *_RATE_LIMITS_BPM)
        self._check_range("speed_range", *_SPEED_LIMITS)
        for name, choices in (("labels", get_args(Labels)), ("resize", get_args(Resize))):
            if (value := getattr(self, name)) not in choices and (name, value) != ("resize", None):
                raise InputError(f"--{name}", f"must be one of {', '.join(choices)}, not {value!r}")
        self._refuse_unused()

    def _check_range(self, name: str, lowest: float, highest: float) -> None:
        ends = tuple(getattr(self, name))
        if len(ends) != 2 or not lowest <= ends[0] <= ends[1] <= highest:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(flag, f"must be LOW HIGH, from {lowest:g} to {highest:g}")
        object.__setattr__(self, name, tuple(map(float, ends)))

    def _refuse_unused(self) -> None:
        if self.unlabelled and (self.labels != "clip" or self.listed_rate):
            flag = "--listed-rate" if self.listed_rate else "--labels"
            raise InputError(flag, "needs labels, so it cannot be combined with --unlabelled")
        if self.copies and self.unlabelled and self.expand_bpm != EXPAND_BPM:
            raise InputError("--expand-bpm", "needs labels; with --unlabelled, use --speed-range")
        if self.copies and not self.unlabelled and self.speed_range != SPEED_RANGE:
            raise InputError("--speed-range", "is for --unlabelled; with labels, use --expand-bpm")

    @property
    def copies(self) -> int:
        return int(self.split not in _HELD_OUT) if self.expand is None else self.expand

    def for_validation(self) -> "TapeConfig":
        """The same labels and resizing, with clips at the stride and no copies."""
        return dataclasses.replace(self, expand=0, random_offsets=False)

    def filled_in(self, spec: ModelSpec, *, for_tape: bool) -> "TapeConfig":
        """This config with every default that was left open."""
        drawn = not for_tape and self.split not in _HELD_OUT
        return dataclasses.replace(
            self,
            stride_s=self.stride_for(spec),
            expand=self.copies,
            random_offsets=drawn if self.random_offsets is None else self.random_offsets,
            resize=self.resize or spec.resize,
        )

    def stride_for(self, spec: ModelSpec) -> float:
        """In seconds."""
        return float(self.stride_s or max(0.01, min(DEFAULT_STRIDE_S, spec.frames / spec.fps)))
