"""Which recordings give training clips, and how those are cut and labelled."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal, get_args

from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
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
    """How recordings are selected and cut into training clips, for a tape or on the fly.

    Attributes:
        split: train, val or test; None for all recordings.
        where: KEY=VALUE and KEY!=VALUE filters on the recordings' attributes.
        stride_s: Seconds between clip starts (on average, with random offsets). None: 3 s, or the
            clip's length if shorter.
        expand: The number of augmented copies of each clip, resampled in time to another heart
            rate. None: 1, but 0 for the val and test splits.
        expand_bpm: The range from which the copies' heart rates are drawn uniformly.
        keep_float: Keep float32 even at 128 px and over, where uint8 is the default.
        seed: The random seed for the heart rates and offsets.
        unlabelled: Neither require nor return labels: waveforms are zeros, and heart rates a
            placeholder.
        speed_range: Without labels, the range from which the copies' speed factors are drawn.
        random_offsets: Start clips at random frames, new in each epoch. None: yes when read from a
            dataset, but not for the val and test splits, nor on a tape.
        labels: How label waveforms are normalised. `clip`: detrended, then standardised over the
            clip. `beat`: PhysBench's `norm_bvp`, then standardised over the clip. `video`:
            standardised over the whole recording, as in rPPG-Toolbox; for a model that predicts the
            derivative, scaled so that the differences are.
        listed_rate: Take a clip's heart rate from its recording's `listed_hr_bpm` instead of the
            reference waveform.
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
        """The number of augmented copies of each clip, with the default resolved."""
        return int(self.split not in _HELD_OUT) if self.expand is None else self.expand

    def for_validation(self) -> "TapeConfig":
        """Return the validation settings: same labels and resizing, fixed stride, no copies."""
        return dataclasses.replace(self, expand=0, random_offsets=False)

    def filled_in(self, spec: ModelSpec, *, for_tape: bool) -> "TapeConfig":
        """Return this configuration with its defaults resolved for the model `spec`."""
        drawn = not for_tape and self.split not in _HELD_OUT
        return dataclasses.replace(
            self,
            stride_s=self.stride_for(spec),
            expand=self.copies,
            random_offsets=drawn if self.random_offsets is None else self.random_offsets,
            resize=self.resize or spec.resize,
        )

    def stride_for(self, spec: ModelSpec) -> float:
        """Return the stride between clips for the model `spec`, in seconds."""
        return float(self.stride_s or max(0.01, min(DEFAULT_STRIDE_S, spec.frames / spec.fps)))
