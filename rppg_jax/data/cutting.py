"""What writing a tape and reading straight from a dataset share: the recordings to cut."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.config import TapeConfig
from rppg_jax.data.crop import Crop, crop_of
from rppg_jax.data.dataset import Dataset, Recording
from rppg_jax.data.extras import MAX_VALUES, Shapes, common_shapes
from rppg_jax.eval.protocols import LISTED_RATE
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
