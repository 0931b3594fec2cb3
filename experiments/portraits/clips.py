"""The bench's videos and their face crops, each made once and kept in a folder."""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

import rppg_jax
from experiments.encoders import LOSSLESS, Encoder, encode, h264, hevc, mjpg, vp9
from experiments.portraits.planting import Portrait, Take, draw_take, film, pulse, read_portrait
from rppg_jax import InputError, Predictor
from rppg_jax.eval import Vitals, measure_vitals
from rppg_jax.inference import Waveform, face_vitals, read_waveform
from rppg_jax.video import Box, FrameBlock, area_crop, face_crops

Half = Literal["pick", "report"]
CROP_PX = 32
KEPT = ("times_s", "pixels", "has_face")

CODECS: dict[str, Callable[[Take], Encoder]] = {
    "lossless": lambda take: LOSSLESS,
    "mjpg": lambda take: mjpg(),
    "h264-crf18": lambda take: h264(18, take.keyframe_interval, take.preset),
    "h264-crf23": lambda take: h264(23, take.keyframe_interval, take.preset),
    "h264-crf28": lambda take: h264(28, take.keyframe_interval, take.preset),
    "hevc-crf23": lambda take: hevc(23, take.keyframe_interval),
    "vp9-crf23": lambda take: vp9(23, take.keyframe_interval),
}


@functools.lru_cache(maxsize=1)
def _frames(source: "Source") -> list[np.ndarray]:
    return list(film(source.portrait, source.take))


@dataclass(frozen=True, eq=False)
class Source:
    portrait: Portrait
    take: Take


@dataclass(frozen=True)
class Clip:
    source: Source
    codec: str
    path: Path
    detector: str

    @property
    def pulseless(self) -> bool:
        return not self.source.take.pulse_share

    def video(self) -> Path:
        if not self.path.exists():
            take, partial = self.source.take, self.path.with_suffix(".partial")
            encode(_frames(self.source), take.fps, CODECS[self.codec](take), partial)
            partial.replace(self.path)
        return self.path

    def waveform(self, predictor: Predictor) -> Waveform:
        """What `predict` reads. Decoding is most of the work, so models share one set of crops."""
        spec = predictor.spec
        path = self.path.with_suffix(f".{self.detector}.{CROP_PX}px.npz")
        if not path.exists():
            blocks = face_crops(self.video(), CROP_PX, CROP_PX, detector=self.detector)
            columns = map(np.concatenate, zip(*blocks, strict=True))
            _keep(path, **dict(zip(KEPT, columns, strict=True)), pulse=pulse(self.source.take))
        with np.load(path) as stored:
            times_s, pixels, has_face = (stored[name] for name in KEPT)
        small = area_crop(pixels, Box(0, 0, CROP_PX, CROP_PX), spec.height, spec.width)
        return read_waveform(predictor, [FrameBlock(times_s, small, has_face)])

    def read(self, predictor: Predictor) -> tuple[Vitals, np.ndarray]:
        """A model's vitals, and its wave at each frame."""
        if shares_crops(predictor):
            waveform = self.waveform(predictor)
            return face_vitals(predictor, waveform), waveform.wave
        # Such models are slow, so their waves are kept, under a digest of the weights.
        arrays = jax.tree.leaves(predictor.variables)
        digest = zlib.crc32(b"".join(np.asarray(array).tobytes() for array in arrays))
        path = self.path.with_suffix(f".{self.detector}.{Path(predictor.name).stem}-{digest:x}.npz")
        if not path.exists():
            found = rppg_jax.measure(self.video(), predictor, detector=self.detector)
            _keep(path, times_s=found.times_s, bvp=found.bvp)
        with np.load(path) as stored:
            return measure_vitals(stored["times_s"], stored["bvp"]), stored["bvp"]


def shares_crops(predictor: Predictor) -> bool:
    """Whether the model's input is an average of the kept crops' pixels."""
    spec = predictor.spec
    framing = (spec.crop, spec.crop_margin, spec.resize)
    return framing == ("face", None, "area") and not (CROP_PX % spec.height or CROP_PX % spec.width)


def _keep(path: Path, **arrays: Any) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, **arrays)
    partial.replace(path)


def bench_clips(
    photographs: Path,
    cache: Path,
    half: Half,
    takes: int,
    pulseless_takes: int = 0,
    codecs: Sequence[str] = tuple(CODECS),
    detector: str = "mediapipe",
) -> Iterator[Clip]:
    """Faces go to the two halves in turn, from the palest on, so both have every skin tone."""
    portraits = [read_portrait(path, detector) for path in sorted(photographs.glob("*.jpg"))]
    if len(portraits) < 2:
        raise InputError(photographs, "holds fewer than two .jpg portraits")
    portraits.sort(key=lambda portrait: -portrait.ita_degrees)
    (cache / half).mkdir(parents=True, exist_ok=True)
    for pulseless, count in ((False, takes), (True, pulseless_takes)):
        for number in range(count):
            for portrait in portraits[half == "report" :: 2]:
                take = draw_take(*portrait.name.encode(), number, pulseless, pulseless=pulseless)
                source, kind = Source(portrait, take), "still" if pulseless else "pulse"
                for codec in codecs:
                    path = cache / half / f"{portrait.name}-{kind}{number}-{codec}.mkv"
                    yield Clip(source, codec, path, detector)
