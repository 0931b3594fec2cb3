"""What writing a tape and reading straight from a dataset share: the clips of each recording."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from rppg_jax.data import clips, hdf5
from rppg_jax.data.clips import ClipPlan, Timeline
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.crop import Crop, crop_of
from rppg_jax.data.dataset import Dataset, Recording
from rppg_jax.data.extras import MAX_VALUES, Shapes, common_shapes
from rppg_jax.eval.protocols import LISTED_RATE, listed_rate_bpm
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

# From here on the rounding errors of a frame's many pixels average out, and float32 would cost
# four times the disk and the reading time.
UINT8_FROM_PIXELS = 128 * 128


def pixel_type(spec: ModelSpec, config: TapeConfig) -> np.dtype:
    large = spec.height * spec.width >= UINT8_FROM_PIXELS
    dtype = np.dtype(np.uint8 if large and not config.keep_float else np.float32)
    too_wide = max(spec.height, spec.width) > hdf5.MAX_SIDE_PX
    if too_wide or math.prod(spec.clip_shape) * dtype.itemsize > hdf5.MAX_ROW_BYTES:
        raise InputError(
            "--model",
            f"clips of {spec.clip_shape} exceed the limits of {hdf5.MAX_SIDE_PX} px and 2 GiB",
        )
    return dtype


def choose(dataset: Dataset, spec: ModelSpec, config: TapeConfig) -> list[Recording]:
    """The recordings that `config` selects, once they are known to suit the model."""
    chosen = dataset.recordings(config.split, config.where)
    for recording in chosen:
        recording.require_modalities(spec.modalities)
    if config.listed_rate and not any(LISTED_RATE in each.attributes for each in chosen):
        raise InputError(
            dataset.path,
            f"lists no heart rates ({LISTED_RATE}); prepare it again, or leave out --listed-rate",
        )
    warn_of_other_resize(dataset.path, config.resize or spec.resize, spec)
    return chosen


def clip_extras(recordings: Iterable[Recording], spec: ModelSpec) -> Shapes:
    """The shape of each other array of these recordings, once it is cut to a clip."""
    shapes = common_shapes((each.extra_shapes for each in recordings), MAX_VALUES)
    return {name: (spec.frames, *shape) for name, shape in shapes.items()}


def commonest_crop(recordings: Iterable[Recording]) -> Crop | None:
    return Counter(crop_of(each.attributes) for each in recordings).most_common(1)[0][0]


def warn_of_other_resize(source: object, resize: str, spec: ModelSpec) -> None:
    if resize != spec.resize:
        notice(
            f"{source}: its clips get {resize} resizing, but the model is evaluated with "
            f"{spec.resize}; the model option resize={resize} sets both"
        )


@dataclass(frozen=True)
class Cutting:
    """One recording's clips, but for their pixels."""

    timeline: Timeline
    spec: ModelSpec
    name_seed: int

    @classmethod
    def of(
        cls,
        cohort: str,
        recording: Recording,
        spec: ModelSpec,
        config: TapeConfig,
        extras: Iterable[str] = (),
    ) -> "Cutting":
        """`extras` names the other arrays to cut, where the recording has them."""
        listed_bpm = listed_rate_bpm(recording.attributes) if config.listed_rate else None
        series = recording.times_s, recording.bvp, recording.has_face
        # Seeded by name, so that a recording's clips do not depend on what else is chosen.
        # A cohort may be a digest of the labels, of which unlabelled clips must show nothing.
        name = recording.name if config.unlabelled else f"{cohort}/{recording.name}"
        timeline = clips.survey(*series, spec, config, listed_bpm)
        if config.random_offsets:
            timeline = _rated_runs(timeline, spec)
        held = [key for key in extras if key in recording.extra_shapes]
        timeline = timeline._replace(extras={key: recording.extra(key) for key in held})
        return cls(timeline, spec, zlib.crc32(name.encode()))

    @property
    def draws(self) -> int:
        """How many clips an epoch draws at random offsets."""
        config = self.timeline.config
        return sum(clips.count_starts(self.timeline, self.spec, config)) * (1 + config.copies)

    def draw(self, number: int, epoch: int = 0, seed: int = 0) -> ClipPlan:
        config = self.timeline.config
        rng = np.random.default_rng([self.name_seed, number, epoch, config.seed, seed % 2**64])
        return clips.draw_clip(self.timeline, self.spec, config, number, rng)

    def plans(self) -> list[ClipPlan]:
        """The clips on a tape. With random offsets, those of the first epoch at seed 0."""
        config = self.timeline.config
        if config.random_offsets:
            return clips.in_cutting_order(map(self.draw, range(self.draws)))
        rng = np.random.default_rng([config.seed, self.name_seed])
        return clips.plan_clips(self.timeline, self.spec, config, rng)


def _rated_runs(timeline: Timeline, spec: ModelSpec) -> Timeline:
    """Without the runs whose label tells no rate, which no offset would change."""
    firsts = [
        clips.plan_clip(timeline, run, spec, timeline.times_s[run.start]) for run in timeline.runs
    ]
    runs = [run for run, plan in zip(timeline.runs, firsts, strict=True) if plan.hr_bpm > 0]
    left_out = clips.count_left_out(timeline, clips.in_cutting_order(firsts))
    return timeline._replace(runs=runs, left_out=left_out)


@dataclass
class Skipped:
    """What gave no clip: frames by cause, and whole recordings with theirs."""

    frames: Counter[str] = field(default_factory=Counter)
    recordings: dict[str, str] = field(default_factory=dict)

    def add(self, origin: str, left_out: Counter[str], clip_count: int) -> None:
        self.frames += left_out
        if not clip_count:
            self.recordings[origin] = _list_frames(left_out)

    def tell(self) -> None:
        for origin, cause in self.recordings.items():
            notice(f"{origin}: produced no clips: {cause}")
        if self.frames:
            notice(f"skipped: {_list_frames(self.frames)}")

    def no_clips(self, source: object, spec: ModelSpec, config: TapeConfig) -> InputError:
        needs = "a face" if config.unlabelled else "a face and a pulse label"
        fix = "use longer recordings, or shorter clips with --set frames=N"
        if self.frames["no valid label"] or self.frames["a flat label"]:
            fix += "; without labels, use tape --unlabelled or train --loss sinc"
        return InputError(
            source,
            f"no clip could be cut: the model needs {spec.frames / spec.fps:.1f} s of consecutive "
            f"frames with {needs}, but there are {_list_frames(self.frames)}; {fix}",
        )


def _list_frames(counts: Counter[str]) -> str:
    return ", ".join(
        f"{count} frame{'s' * (count > 1)} with {cause}" for cause, count in counts.items()
    )
