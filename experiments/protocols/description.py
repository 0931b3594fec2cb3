"""The words in which a protocol is written."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rppg_jax.eval import Protocol
from rppg_jax.experiments import Level, Variant


@dataclass(frozen=True)
class Source:
    """A public dataset, prepared as a paper prepared it.

    Attributes:
        flag: The script's flag that names it.
        layout: As `rppg prepare` calls it.
        last_subject: The highest subject number.
        recordings: In a whole download.
        seconds: A usual recording's length, for estimates.
        video: Which of RLAP's copies of a recording is meant.
        otherwise: What to use when `flag` is not given. A download that its flag names may hold
            this one's videos too.
        altered: Makes a changed copy of the dataset file: `(setup, path) -> path`.
    """

    title: str
    flag: str
    layout: str
    last_subject: int
    recordings: int
    seconds: float
    crop: str = "face"
    size_px: int = 128
    video: str | None = None
    otherwise: "Source | None" = None
    altered: Callable[[Any, Path], Path] | None = None

    def subset(
        self,
        title: str,
        subjects: int | None = None,
        recordings: int | None = None,
        **where: Collection,
    ) -> "Subset":
        """The recordings whose attributes are among these values, and how many the paper had."""
        return Subset(
            self, f"{self.title} {title}".strip(), (*where.items(),), subjects, recordings
        )


class Subset(NamedTuple):
    source: Source
    title: str
    where: tuple[tuple[str, Collection], ...]
    subjects: int | None
    recordings: int | None

    def holds(self, attributes: Mapping[str, Any]) -> bool:
        return all(attributes.get(key) in values for key, values in self.where)


@dataclass(frozen=True)
class PaperTable:
    """A paper's table, as variants whose folds hold `Subset`s in place of files.

    A variant's `clips` is a `TapeConfig`, and its `init` may be another toolkit's checkpoint.
    `windows` is how a network's test videos are cut; `departures` hold for every run.
    """

    name: str
    title: str
    variants: tuple[Variant, ...]
    scoring: Protocol
    level: Level = "video"
    metrics: tuple[str, ...] = ("mae_bpm", "rmse_bpm", "pearson_r", "waveform_r")
    departures: tuple[str, ...] = ()
    windows: str | None = None

    def protocol_of(self, variant: Variant) -> Protocol:
        assert not isinstance(variant.protocol, str)
        return variant.protocol or self.scoring


RLAP = Source("RLAP", "rlap", "rlap", 58, 741, seconds=159)
PURE = Source("PURE", "pure", "pure", 10, 59, seconds=60)
UBFC = Source("UBFC-rPPG", "ubfc", "ubfc-rppg", 49, 42, seconds=60)
VIPL = Source("VIPL-HR", "vipl", "vipl-hr", 107, 2378, seconds=30)
SCAMPS = Source("SCAMPS", "scamps", "scamps", 2800, 2800, seconds=20)
UBFC_PHYS = Source("UBFC-Phys", "ubfc_phys", "ubfc-phys", 56, 168, seconds=180)
MMPD = Source("MMPD", "mmpd", "mmpd", 33, 660, seconds=60)
# UBFC-rPPG's first set has no subject numbers, and no paper here uses it.
UBFC_SET_2 = range(1, 50)

OWN_START = "Networks start from this project's initialisers, not those of Keras or PyTorch."
OWN_CLASSICAL = "The classical methods are this project's, and average the crop's skin pixels."
