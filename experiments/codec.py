"""PhysBench's second claim: compression damages the pulse. Train and test on each codec in turn.

RLAP holds its rPPG tasks in all three. Name its download, or a dataset file for each.

python -m experiments.codec --rlap RLAP [--plan]
python -m experiments.codec --rlap lossless.h5 --mjpg mjpg.h5 --h264 h264.h5
"""

import io
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import av
import numpy as np

from experiments.protocols import physbench
from experiments.protocols.description import Source
from experiments.runner import Part, Setup, reproduce, script
from rppg_jax import SimulationConfig
from rppg_jax.data import create_dataset, open_dataset
from rppg_jax.experiments import Fold, Variant
from rppg_jax.simulation import ConditionRanges

# A life-size pulse, and none of the simulator's own compression: real codecs are applied instead.
STAND_IN = SimulationConfig(
    subjects=50, size=48, seed=4, ranges=ConditionRanges(hr_bpm=(50, 130), compression=(0, 0))
)
ENCODERS = {
    "mjpg": ("mjpeg", "yuvj420p", {"qmin": "3", "qmax": "3"}),
    "h264": ("libx264", "yuv420p", {"crf": "18"}),
}


@dataclass(frozen=True)
class CodecSetup(Setup):
    # A dataset file of RLAP's MJPG videos. Given a download, the script prepares it.
    mjpg: Path | None = None
    # A dataset file of RLAP's H.264 videos. Given a download, the script prepares it.
    h264: Path | None = None

    def stand_in(self, name: str) -> SimulationConfig:
        return STAND_IN


def through_codec(frames: np.ndarray, codec: str) -> np.ndarray:
    encoder, pixel_format, options = ENCODERS[codec]
    stored = io.BytesIO()
    with av.open(stored, "w", format="matroska") as container:
        stream = container.add_stream(encoder, 30, options)
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *frames.shape[1:3], pixel_format
        for frame in (*map(av.VideoFrame.from_ndarray, frames), None):
            container.mux(stream.encode(frame))
    with av.open(io.BytesIO(stored.getvalue()), "r") as container:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def compressed(setup: Setup, dataset: Path, codec: str) -> Path:
    path = setup.place("datasets", (Part(dataset).identity(),), ENCODERS[codec]).with_suffix(".h5")
    if not path.exists():
        with (
            open_dataset(dataset) as source,
            create_dataset(path, {"codec": codec}, cohort=source.cohort) as copy,
        ):
            for each in source.all_recordings:
                with copy.recording(each.name, each.attributes) as new:
                    new.append(
                        each.times_s, through_codec(each.group["video"][:], codec), bvp=each.bvp
                    )
    return path


def _source(setup: Setup, codec: str) -> Source:
    lossless = replace(physbench.RLAP, title="RLAP lossless", video="RAW_RGB")
    if codec == "lossless":
        return lossless
    if setup.simulated:
        return replace(lossless, altered=partial(compressed, codec=codec))
    download = lossless if setup.rlap and setup.rlap.is_dir() else None
    title, video = f"RLAP {codec}", codec.upper()
    return replace(lossless, title=title, flag=codec, video=video, otherwise=download)


def _variant(setup: Setup, model: str, codec: str) -> Variant:
    source, tasks = _source(setup, codec), physbench.RPPG_TASKS
    train, test, val = (
        source.subset(title, subjects, fold=folds, task=tasks)
        for title, subjects, folds in (
            ("train", 37, (1, 2, 3)),
            ("test", 14, (4,)),
            ("val", 6, (0,)),
        )
    )
    variant = replace(physbench.variant(model, "rlap", "whole"), name=codec, group=model)
    if model == "pos":
        return replace(variant, folds=(Fold(None, test),))
    options = {"temporal_norm": setup.simulated}
    return replace(variant, folds=(Fold(train, test, val),), options=options)


def main(setup: CodecSetup) -> None:
    codecs = ("lossless", *ENCODERS)
    variants = [_variant(setup, model, codec) for model in ("seq-rppg", "pos") for codec in codecs]
    reproduce(setup, physbench.own_table("codec", "Codecs, on RLAP's rPPG tasks.", variants))


if __name__ == "__main__":
    script(main, CodecSetup)
